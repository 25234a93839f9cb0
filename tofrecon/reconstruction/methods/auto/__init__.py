"""The default method: phase unwrapping, a descent on a robust energy, and restoring lost detail."""
