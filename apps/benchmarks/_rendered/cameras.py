"""The benchmark's random cameras. Their samples owe nothing to tofrecon's own simulator or effects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from .light import RAYS, Light, in_pixels, wavenumber

FREQUENCY_SETS_MHZ = (
    (30, 40),
    (40, 70),
    (45, 60),
    (80, 60),
    (100, 80),
    (20, 100),
    (16, 80, 120),
    (54, 189, 198),
)
# Two square waves correlate to a triangle, whose harmonic n has 1 / n² of the fundamental's size.
HARMONICS = 1, 3, 5
RENDERED_MHZ = sorted({0} | {n * mhz for each in FREQUENCY_SETS_MHZ for mhz in each for n in HARMONICS})
BLACK_LEVEL, READ_NOISE, SATURATION = 100, 7, 65535


@dataclass(frozen=True)
class Camera:
    """A camera, flawless by default. One count of its samples is one electron.

    Attributes:
        electrons: the source's light in one sample of the median pixel, less if 1% would then saturate.
        ambient: the electrons that other light adds to each sample.
        bandwidth_mhz: the modulation's contrast falls by 1 / √2 here, and that of its harmonics likewise.
        offsets_rad: one for each frequency, or none.
        calibrated: the offsets are only what a calibration has left. Otherwise, the depth's zero is unknown.
        squareness: from a sine wave at 0 to a square wave at 1.
        glare: the share of the light that the lens scatters.
        glare_power: that light falls with the distance to this power.
        cover_glass: the light that the cover glass returns, over that of the median pixel.
        blur_px: the standard deviation of the lens's Gaussian blur.
        states_lens: the capture holds the intrinsics.
    """

    frequencies_mhz: tuple[int, ...] = (80, 60)
    steps: int = 4
    electrons: float = 400
    ambient: float = 200
    bandwidth_mhz: float = 200
    offsets_rad: tuple[float, ...] = ()
    calibrated: bool = True
    squareness: float = 0
    glare: float = 0
    glare_power: float = 2
    cover_glass: float = 0
    blur_px: float = 0
    states_lens: bool = True

    def offset_rad(self, index: int) -> float:
        return self.offsets_rad[index] if self.offsets_rad else 0

    def contrast(self, mhz: int, harmonic: int = 1) -> float:
        size = 1 if harmonic == 1 else self.squareness / harmonic**2
        return 0.8 * size / np.hypot(1, harmonic * mhz / self.bandwidth_mhz)

    def gain(self, total: np.ndarray) -> float:
        """Electrons for a unit of light, if `total` is each pixel's light."""
        return min(self.electrons / np.median(total[total > 0]), 0.45 * SATURATION / np.quantile(total, 0.99))


def random_camera(seed: int) -> Camera:
    """Each flaw is drawn on its own, so most cameras have several."""
    rng = np.random.default_rng([seed, 1])

    def between(low: float, high: float, chance: float = 1) -> float:
        """Uniform in the logarithm, or 0."""
        return float(f"{low * (high / low) ** rng.random() * (rng.random() < chance):.3g}")

    mhz = FREQUENCY_SETS_MHZ[rng.integers(len(FREQUENCY_SETS_MHZ))]
    calibration = rng.choice(["exact", "rough", "none"], p=[0.5, 0.2, 0.3])
    offsets = rng.uniform(-np.pi, np.pi, len(mhz))
    if calibration == "rough":
        # Without the part that shifts all depths alike, which no capture can show.
        offsets = 0.01 * (offsets - np.multiply(mhz, offsets @ mhz / np.dot(mhz, mhz)))
    return Camera(
        frequencies_mhz=mhz,
        steps=int(rng.choice([3, 4, 6], p=[0.3, 0.6, 0.1])),
        electrons=between(50, 3000),
        ambient=between(30, 3000),
        bandwidth_mhz=between(120, 300),
        offsets_rad=() if calibration == "exact" else tuple(offsets.round(4).tolist()),
        calibrated=bool(calibration != "none"),
        squareness=between(0.4, 1, chance=0.4),
        glare=between(0.01, 0.06, chance=0.5),
        glare_power=between(1.5, 3),
        cover_glass=between(0.01, 0.1, chance=0.25),
        blur_px=between(0.3, 0.8, chance=0.6),
        states_lens=bool(rng.random() < 0.7),
    )


def signal_to_noise(light: Light, camera: Camera) -> np.ndarray:
    """Each pixel's direct amplitude at the highest frequency, over that amplitude's noise."""
    total = in_pixels(light.phasors[0].real)
    gain = camera.gain(total)
    noise = np.sqrt(2 / camera.steps * (gain * total + camera.ambient + READ_NOISE**2))
    return gain * camera.contrast(max(camera.frequencies_mhz)) * in_pixels(light.direct) / noise


def _through_lens(image: np.ndarray, camera: Camera) -> np.ndarray:
    image = in_pixels(ndimage.gaussian_filter(image, RAYS * camera.blur_px))
    if not camera.glare:
        return image
    y, x = np.ogrid[1 - image.shape[0] : image.shape[0], 1 - image.shape[1] : image.shape[1]]
    halo = (2 + np.hypot(x, y)) ** -float(camera.glare_power)
    return (1 - camera.glare) * image + camera.glare * signal.fftconvolve(image, halo / halo.sum(), "same")


def photograph(
    light: Light,
    camera: Camera,
    seed: int,
    frames: int = 1,
    change: Callable[[Light, float], Light] = lambda light, time: light,
) -> np.ndarray:
    """Samples (frames, F, steps, H, W), with shot noise and read noise.

    `change` gives the light at a time, counted in exposures from the middle of the last frame. A frame's
    exposures follow each other in the stored order, and the sensor then rests for as long again.
    """
    rng = np.random.default_rng([seed, 2])
    total = in_pixels(change(light.at([0]), 0).phasors[0].real)
    gain = camera.gain(total)
    # The glass is 1 cm away, and returns most on the side of the source.
    glass = camera.cover_glass * np.median(total[total > 0]) * np.linspace(1.3, 0.7, total.shape[1])
    harmonics = HARMONICS if camera.squareness else HARMONICS[:1]
    count = len(camera.frequencies_mhz) * camera.steps
    samples = np.empty((frames, len(camera.frequencies_mhz), camera.steps, *total.shape), np.uint16)
    for frame, index, step in np.ndindex(samples.shape[:3]):
        mhz = camera.frequencies_mhz[index]
        time = 2 * count * (frame + 1 - frames) + index * camera.steps + step - (count - 1) / 2
        now = change(light.at([0, *(n * mhz for n in harmonics)]), time)
        phase = 2 * np.pi * step / camera.steps + camera.offset_rad(index)
        scene, stray = now.phasors[0].real, 1.0
        for n in harmonics:
            size = camera.contrast(mhz, n)
            scene = scene + size * (now.phasors[n * mhz] * np.exp(1j * n * phase)).real
            stray += size * np.cos(n * (phase + 0.01 * wavenumber(mhz)))
        electrons = gain * (_through_lens(scene, camera) + stray * glass).clip(0) + camera.ambient
        counts = rng.normal(rng.poisson(electrons) + BLACK_LEVEL, READ_NOISE)
        samples[frame, index, step] = np.rint(counts).clip(0, SATURATION)
    return samples
