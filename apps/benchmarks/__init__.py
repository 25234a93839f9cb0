"""Benchmarks, and the parts that they share with those in `apps/`."""
