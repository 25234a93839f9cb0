"""Motion: aligning the exposures of a frame, and drawing on the frames before it."""
