"""The forward model, sample[i, j] = K(a_i g_i(4π f_i d / c + θ_j + offset_i)) + b_i, and its data types."""

from tofrecon.model.calibration import Calibration
from tofrecon.model.camera import Camera
from tofrecon.model.capture import Capture
from tofrecon.model.convention import Convention
from tofrecon.model.depth_image import DepthImage
from tofrecon.model.forward import ForwardModel
from tofrecon.model.glare import Glare
from tofrecon.model.imaging import Downsampling
from tofrecon.model.motion import Motion
from tofrecon.model.noise import NoiseModel
from tofrecon.model.result import Result, Status
from tofrecon.model.scene import Scene
from tofrecon.model.sensor import LIGHT_SPEED, Sensor
from tofrecon.model.source import Source
from tofrecon.model.waveform import Cosine, FourierSeries, Sampled, Square, Trapezoid, Waveform

__all__ = [
    "LIGHT_SPEED",
    "Calibration",
    "Camera",
    "Capture",
    "Convention",
    "Cosine",
    "DepthImage",
    "Downsampling",
    "ForwardModel",
    "FourierSeries",
    "Glare",
    "Motion",
    "NoiseModel",
    "Result",
    "Sampled",
    "Scene",
    "Sensor",
    "Source",
    "Square",
    "Status",
    "Trapezoid",
    "Waveform",
]
