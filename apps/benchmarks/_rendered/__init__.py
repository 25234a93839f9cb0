"""The parts of `apps/benchmark.py`: random places and cameras, a renderer, and the scores."""
