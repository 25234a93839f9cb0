"""Raw data in other layouts than tofrecon's own, and checks that data agree with what is stated of them."""

from typing import TYPE_CHECKING

from tofrecon._lazy import lazy_exports

if TYPE_CHECKING:
    from tofrecon.io.foreign._checks import check_capture
    from tofrecon.io.foreign._frequencies import parse_frequencies
    from tofrecon.io.foreign._open import import_capture, open_recording
    from tofrecon.io.foreign._profile import SensorProfile
    from tofrecon.io.foreign._profile_files import built_in_profiles, read_profile, write_profile

__all__ = [
    "SensorProfile",
    "built_in_profiles",
    "check_capture",
    "import_capture",
    "open_recording",
    "parse_frequencies",
    "read_profile",
    "write_profile",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "._checks": ["check_capture"],
        "._frequencies": ["parse_frequencies"],
        "._open": ["import_capture", "open_recording"],
        "._profile": ["SensorProfile"],
        "._profile_files": ["built_in_profiles", "read_profile", "write_profile"],
    },
)
