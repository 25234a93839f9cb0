"""Motion compensation within a frame, the flow between frames, and their running mean."""
