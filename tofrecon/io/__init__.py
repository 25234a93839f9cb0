"""Reading and writing files."""

from typing import TYPE_CHECKING

from tofrecon._lazy import lazy_exports

if TYPE_CHECKING:
    from tofrecon.io._foreign._checks import check_capture
    from tofrecon.io._foreign._frequencies import parse_frequencies
    from tofrecon.io._foreign._open import import_capture, open_recording
    from tofrecon.io._foreign._profile import SensorProfile
    from tofrecon.io._foreign._profile_files import built_in_profiles, read_profile, write_profile
    from tofrecon.io.calibrations import read_calibration, write_calibration
    from tofrecon.io.captures import CaptureFile, Recording, read_capture, write_capture, write_frames
    from tofrecon.io.exports import Export, export
    from tofrecon.io.results import read_result, read_result_frames, write_result, write_result_frames
    from tofrecon.io.scenes import read_scene

__all__ = [
    "CaptureFile",
    "Export",
    "Recording",
    "SensorProfile",
    "built_in_profiles",
    "check_capture",
    "export",
    "import_capture",
    "open_recording",
    "parse_frequencies",
    "read_calibration",
    "read_capture",
    "read_profile",
    "read_result",
    "read_result_frames",
    "read_scene",
    "write_calibration",
    "write_capture",
    "write_frames",
    "write_profile",
    "write_result",
    "write_result_frames",
]

__getattr__ = lazy_exports(
    __name__,
    {
        ".calibrations": ["read_calibration", "write_calibration"],
        ".captures": ["CaptureFile", "Recording", "read_capture", "write_capture", "write_frames"],
        ".exports": ["Export", "export"],
        "._foreign._checks": ["check_capture"],
        "._foreign._frequencies": ["parse_frequencies"],
        "._foreign._open": ["import_capture", "open_recording"],
        "._foreign._profile": ["SensorProfile"],
        "._foreign._profile_files": ["built_in_profiles", "read_profile", "write_profile"],
        ".results": ["read_result", "read_result_frames", "write_result", "write_result_frames"],
        ".scenes": ["read_scene"],
    },
)
