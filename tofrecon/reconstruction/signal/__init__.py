"""The signal stage: a frame's usable samples, noise and amplitude, before any depth is known."""
