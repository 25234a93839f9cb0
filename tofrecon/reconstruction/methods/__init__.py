"""Ways from a signal to a depth: per pixel, the paper's, and the default."""
