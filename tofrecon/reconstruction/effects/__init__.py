"""What the scene and the camera added to a frame, and taking it out again."""
