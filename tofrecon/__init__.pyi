from ._version import __version__ as __version__
from .calibration import calibrate as calibrate
from .errors import DataWarning as DataWarning, InputError as InputError
from .evaluation import compare as compare
from .io import (
    read_calibration as read_calibration,
    read_capture as read_capture,
    read_result as read_result,
    read_scene as read_scene,
    write_calibration as write_calibration,
    write_capture as write_capture,
    write_result as write_result,
)
from .model import (
    Capture as Capture,
    ForwardModel as ForwardModel,
    Result as Result,
    Sensor as Sensor,
    Status as Status,
)
from .reconstruction import Stream as Stream, reconstruct as reconstruct
from .simulation import simulate as simulate
