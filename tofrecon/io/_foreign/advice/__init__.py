"""Options to suggest for a file that does not open. Each is tried on the file before it is printed."""
