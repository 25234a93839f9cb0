"""Scripts that draw the pictures of the manual, and the part that they share with those in `apps/`."""
