"""A GPU for machines without one: the product's kernels built by g++, behind a strict stand-in for CuPy."""

from emulated_gpu.machine import Machine, installed

__all__ = ["Machine", "installed"]
