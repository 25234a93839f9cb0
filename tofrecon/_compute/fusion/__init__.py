"""The compiler behind `@fused`: it traces a NumPy function of images, and generates its kernels."""
