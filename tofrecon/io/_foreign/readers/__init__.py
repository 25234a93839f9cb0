"""One reader a file type."""
