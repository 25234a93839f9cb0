"""The kernels for the CPU and CUDA alike, their plane layout, and the drivers that launch them."""
