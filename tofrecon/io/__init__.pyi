from ._foreign.ground_truth import GroundTruth as GroundTruth
from ._foreign.importing import import_capture as import_capture, open_recording as open_recording
from ._foreign.plausibility.check import check_capture as check_capture
from ._foreign.settings.frequencies import parse_frequencies as parse_frequencies
from ._foreign.settings.profile import SensorProfile as SensorProfile
from ._foreign.settings.profile_files import (
    built_in_profiles as built_in_profiles,
    read_profile as read_profile,
    write_profile as write_profile,
)
from .calibrations import read_calibration as read_calibration, write_calibration as write_calibration
from .captures import (
    CaptureFile as CaptureFile,
    Recording as Recording,
    read_capture as read_capture,
    write_capture as write_capture,
    write_frames as write_frames,
)
from .exports import Export as Export, export as export
from .lenses import camera_from_info as camera_from_info, check_lens as check_lens, read_lens as read_lens
from .results import (
    read_result as read_result,
    read_result_frames as read_result_frames,
    write_result as write_result,
    write_result_frames as write_result_frames,
)
from .scenes import read_scene as read_scene
