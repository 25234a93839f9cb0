"""Finding and mending frames whose exposures were lost, mixed up or disturbed on their way."""
