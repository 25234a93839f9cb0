"""How far each pixel of a depth can be trusted."""
