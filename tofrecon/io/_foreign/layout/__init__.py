"""Where in the stored arrays each frame, frequency and step lies."""
