"""The CPU and CUDA twins side by side, their plane layout, and the drivers that launch them."""
