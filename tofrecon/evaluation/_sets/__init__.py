"""Many captures, each compared on its own, and their scores side by side."""
