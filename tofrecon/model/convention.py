"""How a vendor's files were turned into a capture."""

from dataclasses import dataclass

from tofrecon.model._checks import finite_array


@dataclass(frozen=True)
class Convention:
    """What an import did that changes the meaning of a calibration's images and offsets.

    The phase steps are not listed here, because the capture's sensor states them.

    Attributes:
        profile: the built-in sensor profile that was used or built upon, or "".
        rows_flipped, columns_mirrored: whether the images were turned upside down, or mirrored.
        phase_offset_rad: for each frequency, the constant that the profile put into the sensor's offsets;
            empty if it put none.
        origin: the lowest stored row and column that the crop kept.
    """

    profile: str = ""
    rows_flipped: bool = False
    columns_mirrored: bool = False
    phase_offset_rad: tuple[float, ...] = ()
    origin: tuple[int, ...] = (0, 0)

    def __post_init__(self) -> None:
        for name, kind in (("phase_offset_rad", float), ("origin", int)):
            object.__setattr__(self, name, tuple(map(kind, finite_array(name, getattr(self, name)).ravel())))
