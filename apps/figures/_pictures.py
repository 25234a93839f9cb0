"""Saving the manual's pictures."""

from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image


def save_small(figure: Figure, path: Path) -> None:
    """With a palette, which takes a third of the space."""
    figure.savefig(buffer := BytesIO(), dpi=100, bbox_inches="tight")
    path.parent.mkdir(parents=True, exist_ok=True)
    picture = Image.open(buffer).convert("RGB")
    picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
    print(f"wrote {path}")
