"""Radiance's .hdr pictures, in which some renderers save their samples."""

from pathlib import Path

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._foreign.readers.container import Container, Index
from tofrecon.io._listing import ArrayInfo


class RadianceFile(Container):
    """A grey picture is one image. Otherwise its colours are the arrays red, green and blue."""

    kind = "Radiance picture"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            import cv2
        except ImportError:
            raise InputError(
                f"reading {path} needs OpenCV; run: pip install 'tofrecon[checkerboard]'"
            ) from None
        picture = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
        if picture is None:
            raise ValueError("OpenCV cannot decode it")
        blue, green, red = np.moveaxis(picture, -1, 0)
        is_grey = (picture == picture[..., :1]).all()
        self._images = {"": red} if is_grey else {"red": red, "green": green, "blue": blue}
        self.entries = {name: ArrayInfo(image.shape, image.dtype) for name, image in self._images.items()}

    def _read_stored(self, name: str, index: Index) -> np.ndarray:
        return self._images[name][index]
