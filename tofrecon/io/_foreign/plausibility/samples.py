"""Checks of the samples themselves, on patches (F, N, 2, 4, patch) with NaN for each unusable one.

What neighbouring pixels share is signal, and what they do not is noise. So none of this needs a noise model.
"""

from itertools import permutations

import numpy as np

from tofrecon.model import Capture, Sensor
from tofrecon.model.sensor import cosine_design

FEWEST_PATCHES = 16
REORDERED = "they fit --steps"
_SWAPPED = (
    "the samples form a much smoother image with their bytes swapped; import them with --swap-bytes switched"
)
_MOST_PERMUTED_STEPS = 8
# Real waveforms put a few percent of their energy outside the first harmonic; swapped steps put half there.
_NOTABLE_SHARE, _DOUBTFUL_SHARE, _WRONG_SHARE = 0.03, 0.06, 0.25


def emptiness(frame: Capture, patches: np.ndarray) -> str | None:
    """A message about a frequency at which no pixel varies from step to step."""
    for index, frequency in enumerate(frame.sensor.frequencies_hz):
        if _varies(patches[index]):
            continue
        # The patches can miss a small object.
        samples = frame.usable_samples()[index]
        if not _varies(samples):
            fault = "missing or saturated" if np.isnan(samples).all() else "the same at every phase step"
            return (
                f"the samples at {frequency / 1e6:g} MHz are all {fault}, so they hold no depth; check the "
                "recording, the dataset and the saturation level"
            )
    return None


def encoding_problem(patches: np.ndarray, dtype: np.dtype) -> str | None:
    """Advice for integers that vary far less with swapped bytes, or with another meaning of the top bit."""
    patches = patches[..., np.isfinite(patches).all(axis=(0, 1, 2, 3))]
    if patches.shape[-1] < FEWEST_PATCHES or not _are_counts(patches):
        return None
    readings = []
    if dtype.itemsize == 2 and dtype.kind in "iu":
        readings += [(patches.astype(dtype).byteswap().view(kind), _SWAPPED) for kind in ("u2", "i2")]
    is_signed = patches.min() < 0
    bits = int(max(patches.max(), -patches.min() - 1)).bit_length() + is_signed
    half = 2.0 ** (bits - 1)
    is_upper = patches >= (0 if is_signed else half)
    if bits >= 8 and 0.2 < is_upper.mean() < 0.8:
        advice = (
            f"the samples jump between the two ends of the {bits}-bit range, as they do when the sign bit is "
            f"misread; import them with --encoding {'offset' if is_signed else 'signed'}{bits}"
        )
        readings.append((patches + np.where(is_upper, -half, half), advice))
    variation, advice = min(((_variation(values), text) for values, text in readings), default=(np.inf, ""))
    return advice if variation < _variation(patches) / 4 else None


def clipping_problem(patches: np.ndarray, level: float | None) -> str | None:
    """Advice for samples that pile up at an end of a converter's range, or far beyond all others."""
    # A masked pixel is 0 at every step.
    values = patches[np.isfinite(patches) & patches.any(axis=1, keepdims=True)]
    if not values.size or not _are_counts(values):
        return None
    top, bottom = int(values.max()), int(values.min())
    rest = values[values < top - 16]
    is_stray = top >= 2**15 - 1 and rest.size >= values.size / 2 and top > 8 * np.abs(rest).max() > 0
    if is_stray and np.count_nonzero(values == top) >= 4:
        codes = " ".join(f"{code:.0f}" for code in np.unique(values[values >= top - 16]))
        return (
            f"some samples are {codes}, far beyond all others, which looks like an error code; import them "
            f"with --saturation-codes {codes}"
        )
    bottoms = {0, *(sign - 2**bits for bits in range(7, 32) for sign in (0, 1))}
    bottoms |= set() if level is None else {-level, -level - 1}
    ends = [(top, "level")] * (top >= 1023 and (top + 1).bit_count() == 1)
    ends += [(bottom, "codes")] * (bottom in bottoms and top - bottom >= 255 and len(np.unique(values)) >= 64)
    for end, option in ends:
        count, near = (np.count_nonzero(np.abs(values - end) <= reach) for reach in (0, 16))
        if 4 * (near - count + 1) <= count <= values.size / 2:
            return (
                f"{count / values.size:.1%} of the samples are clipped at {end}, but count as good; import "
                f"them with --saturation-{option} {end}"
            )
    return None


def three_components(patches: np.ndarray) -> str | None:
    """Advice for three "steps" that are I, Q and an amplitude: two of them lie on a circle."""
    if patches.shape[1] != 3:
        return None
    values = patches.swapaxes(0, 1).reshape(3, -1)
    values = values[:, np.isfinite(values).all(axis=0) & (values != 0).all(axis=0)]
    for name, (i, q, amplitude) in ("iq-amplitude", values), ("amplitude-iq", values[[1, 2, 0]]):
        if amplitude.size < FEWEST_PATCHES or amplitude.min() < 0:
            continue
        length = np.hypot(i, q)
        low, high = np.percentile(length / amplitude, [10, 90])
        is_circle = high < 1.02 * low or np.percentile(np.abs(length - 1), 90) < 1e-3
        if is_circle and abs(np.mean((i + 1j * q) / length)) < 0.98:
            return (
                "the three phase steps seem to be I, Q and an amplitude; if so, import them with "
                f"--components {name}"
            )
    return None


def without_offsets(patches: np.ndarray, offsets_rad: np.ndarray, sensor: Sensor) -> np.ndarray:
    """The patches with each pixel's known offset taken out of its wave, so that neighbours agree."""
    change = sensor.phasors(patches) * (np.exp(-1j * offsets_rad) - 1)
    return patches + (change[:, None] * np.exp(1j * sensor.phase_steps_rad)[:, None, None, None]).real


def pattern_problem(patches: np.ndarray, sensor: Sensor) -> str | None:
    """Advice for samples that form no image, or do not follow a wave over the steps."""
    # Each tap has a background of its own.
    taps = _taps(sensor.phase_steps_rad)
    varying = patches - np.einsum("mn,fn...->fm...", taps @ np.linalg.pinv(taps), patches)
    energy = np.square(varying).sum(axis=1).mean(axis=(1, 2))
    usable = energy > 0
    if usable.sum() < FEWEST_PATCHES:
        return None
    bright = usable & (energy >= np.median(energy[usable]))
    unit = np.moveaxis(varying, 0, -2)[..., bright] / np.sqrt(energy[bright])
    along_rows = _shared(unit[:, :, :-1], unit[:, :, 1:])
    across, down = np.trace(along_rows), np.trace(_shared(unit[:, 0], unit[:, 1]))
    is_sheared = across > 0.8 and 1 - down > 0.1 + 5 * (1 - across)
    if bright.sum() >= 8 * FEWEST_PATCHES and (is_sheared or max(across, down) < 0.02):
        return (
            f"neighbouring {'rows' if is_sheared else 'pixels'} have little in common, so the samples form "
            "no image; check the illumination, and the --shape, --axes and --dtype of the import"
        )
    if across < 0.3:
        return None
    uncertainty = 2 * (1 / across - 1) / np.sqrt(bright.sum())
    images = patches.mean(axis=(2, 3)).swapaxes(0, 1)[:, bright]
    return _step_problem(along_rows / across, uncertainty, sensor, images)


def _taps(steps_rad: np.ndarray) -> np.ndarray:
    """The tap of each sample, as a matrix (N, taps). Two whole rounds of the same steps are two taps."""
    count = len(steps_rad)
    is_twice = (np.cos(steps_rad[:, None] - steps_rad) > 0.9999).sum(axis=1) == 2
    halves = np.repeat(np.eye(2), count // 2, axis=0)
    if is_twice.all() and np.abs(np.exp(1j * steps_rad) @ halves).max() < 1e-3:
        return halves
    return np.ones((count, 1))


def _step_problem(signal: np.ndarray, uncertainty: float, sensor: Sensor, images: np.ndarray) -> str | None:
    """Advice on the order of the steps, or on an extra image, if the samples do not follow a wave.

    Args:
        signal: the covariance between the steps, with trace 1.
        uncertainty: the standard error that noise leaves in it.
        images: the patches' means, (N, patch).
    """
    steps = sensor.phase_steps_rad
    unexplained = np.sum(_residual(steps) * signal)
    excess = unexplained - uncertainty
    if excess <= _NOTABLE_SHARE or (excess := excess - 2 * harmonic_share(sensor)) <= _NOTABLE_SHARE:
        return None
    problem = f"the samples do not follow the stated order of phase steps, {_degrees(steps)}"
    if excess > _DOUBTFUL_SHARE and len(steps) <= _MOST_PERMUTED_STEPS:
        orders = np.array([(0, *rest) for rest in permutations(range(1, len(steps)))])
        misfits = np.sum(_residual(steps)[orders[:, :, None], orders[:, None, :]] * signal, axis=(1, 2))
        if misfits.min() < unexplained / (5 if excess > _WRONG_SHARE else 20):
            best = orders[np.argmax(misfits < misfits.min() + 1e-9)]
            return f"{problem}; {REORDERED} {_degrees(steps[best])}, with or without --negate-steps"
    if (extra := _extra_image(signal, unexplained, images)) is not None:
        return (
            f"the {'last' if extra else 'first'} of the {len(steps)} images seems to be a grey or dark "
            f"one, and no phase step; if so, import them with --images {':-1' if extra else '1:'}"
        )
    return (
        f"{problem}; check the --steps, --axes and --images of the import" if excess > _WRONG_SHARE else None
    )


def _extra_image(signal: np.ndarray, unexplained: float, images: np.ndarray) -> int | None:
    """The index of a first or last image that is no step: the others alone are a wave, or vary far more."""
    count = len(signal)
    scores = {}
    for extra in (0, count - 1) if count > 3 else ():
        rest = np.delete(np.arange(count), extra)
        even = 2 * np.pi * np.arange(count - 1) / (count - 1)
        orders = [even, even[[0, 2, 1, 3]]] if count == 5 else [even]
        misfit = min(np.sum(_residual(steps) * signal[np.ix_(rest, rest)]) for steps in orders) / unexplained
        background = images[rest].mean(axis=0)
        variation = (
            min(images[extra].var(), (images[extra] - background).var())
            / (images[rest] - background).var(axis=1).mean()
        )
        # Any three images are a wave.
        if (count > 4 and misfit < 0.1) or (misfit < 0.5 and variation < 0.02):
            scores[extra] = misfit + 0.1 * min(variation, 1)
    return min(scores, key=scores.__getitem__, default=None)


def _residual(steps_rad: np.ndarray) -> np.ndarray:
    """The projection onto what a wave and a background cannot explain."""
    design = cosine_design(steps_rad)
    return np.eye(len(steps_rad)) - design @ np.linalg.pinv(design)


def harmonic_share(sensor: Sensor) -> float:
    """The largest share of a stated waveform's energy that lies outside its first harmonic."""
    return max(1 - abs(g.fundamental) ** 2 / (2 * g.table(64).var()) for g in sensor.waveforms)


def _degrees(steps_rad: np.ndarray) -> str:
    return " ".join(f"{step:g}" for step in np.degrees(steps_rad).round(3) + 0.0)


def _shared(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    first, second = first.reshape(len(first), -1), second.reshape(len(second), -1)
    return np.einsum("ip,jp->ij", first, second) / first.shape[1]


def _varies(samples: np.ndarray) -> bool:
    return bool((np.fmax.reduce(samples) > np.fmin.reduce(samples)).any())


def _are_counts(values: np.ndarray) -> bool:
    return bool((values == np.rint(values)).all() and np.abs(values).max() < 2**32)


def _variation(patches: np.ndarray) -> float:
    """The root-mean-square step between neighbours, times the median swing over the phase steps."""
    # The unit is the lowest bit in use, so that 8 bits in a word's upper byte gain nothing by a swap.
    used = int(np.bitwise_or.reduce(patches.astype(np.int64), axis=None))
    values = patches / max(used & -used, 1)
    return float((np.diff(values, axis=3).std() + 1) * (np.median(np.ptp(values, axis=1)) + 1))
