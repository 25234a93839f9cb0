"""What a frame says of itself: usable samples, noise, amplitude."""
