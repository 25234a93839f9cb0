"""What the user, a profile or the file states about the data."""
