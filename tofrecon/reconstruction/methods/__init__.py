"""The method stage, from a corrected signal to a depth: per pixel, the paper's method, and the default."""
