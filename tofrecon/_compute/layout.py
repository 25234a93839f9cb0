"""The padding of the images that kernels work on."""

# The floats in one of the CPU's vectors.
LANES = 16
# Rows of zeros above and below an image. With the spare column, they let stencils run without border cases.
BORDER = 2


def pitch_of(width: int) -> int:
    """Floats per stored row: whole vectors, with at least one spare column."""
    return (width // LANES + 1) * LANES
