"""A GPU for machines without one: its code run on the CPU, behind a strict stand-in for CuPy."""

from emulated_gpu.machine import Machine, installed

__all__ = ["Machine", "installed"]
