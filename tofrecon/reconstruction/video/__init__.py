"""What a recording shows and no single frame does."""
