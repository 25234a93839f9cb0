"""Checks of the stored words against the stated encoding and components, before decoding hides the signs."""

from collections.abc import Iterator

import numpy as np

from tofrecon.io._foreign.decoding.decoder import Decoder
from tofrecon.io._foreign.decoding.words import Words, is_left_aligned
from tofrecon.io._foreign.settings.options import PACKED_TYPES

# A stray line of metadata in a frame is no evidence against the encoding.
_TOLERATED_MISFITS = 0.01
_ROWS = 64


def contradictions(decoder: Decoder, stored: np.ndarray) -> Iterator[str]:
    """A warning for each way in which a stored frame (F, N, H, W) contradicts the encoding or components."""
    words = decoder.words
    if not words.bits and not decoder.letters and not words.shift:
        return
    native = words.native(stored[:, :, :: max(stored.shape[2] // _ROWS, 1)])
    plain = np.isfinite(native) & ~np.logical_or(*words.marks(native))
    packed_bits = PACKED_TYPES.get(decoder.profile.dtype or "")
    if problem := _lost_bits(words, native[plain]) or _misfit(
        words, words.payload(native)[plain], packed_bits
    ):
        yield problem
    elif words.encoding == "signed" and decoder.keeps_steps:
        values = np.where(plain, words.numbers(native), np.nan)
        yield from filter(None, [_error_flag(words, values), _wrapped_codes(decoder, values)])
    if decoder.letters:
        values = np.where(plain, words.numbers(native), 0).astype(float)
        yield from _component_problems(
            dict(zip(decoder.letters, values.swapaxes(0, 1), strict=True)), decoder
        )


def _lost_bits(words: Words, native: np.ndarray) -> str | None:
    """Advice for a --shift of values that are already right-aligned."""
    bits, values = words.bits or 16 - words.shift, native[native != 0].astype(float)
    if not words.shift or bits + words.shift != 16 or bits < 8 or not values.size or not np.ptp(values):
        return None
    if (
        is_left_aligned(values, bits)
        or np.mean((values % 2**16 >= 2**bits) & (values < 2**15)) > _TOLERATED_MISFITS
    ):
        return None
    return (
        f"the stored values fit {bits} bits as they are, so --shift {words.shift} drops a part of each; if "
        "they are right-aligned, import them with --shift 0"
    )


def _misfit(words: Words, stored: np.ndarray, packed_bits: int | None) -> str | None:
    if not words.bits or not stored.size:
        return None
    if (share := _misfit_share(words, stored, packed_bits)) <= _TOLERATED_MISFITS:
        return None
    remedy = "check --encoding, and the byte order in --dtype"
    for shift in range(1, 17):
        if np.mean(stored.astype(float) % 2**shift != 0) > 2 * _TOLERATED_MISFITS:
            break
        if _misfit_share(words, stored.astype(float) // 2**shift) <= _TOLERATED_MISFITS:
            remedy = f"they seem left-aligned, so import them with --shift {shift}"
    return (
        f"{share:.0%} of the stored values, which run from {stored.min():g} to {stored.max():g}, do not fit "
        f"the encoding {words.encoding}{words.bits}; {remedy}"
    )


def _misfit_share(words: Words, stored: np.ndarray, packed_bits: int | None = None) -> float:
    values, span = stored.astype(float), 2**words.bits
    if words.encoding != "signed":
        fits = (values >= 0) & (values < span)
    else:
        fits = (values >= -span / 2) & (values < span)
        if stored.dtype.kind == "u":
            fits |= values >= 2.0 ** (packed_bits or 8 * stored.itemsize) - span / 2
    return 1 - float(fits.mean())


def _error_flag(words: Words, values: np.ndarray) -> str | None:
    """Advice for samples that sum to 0 and form an image only if their top bit is an error flag."""
    # The only sensors known to have this mode store four 12-bit images.
    if (words.bits, values.shape[1]) != (12, 4):
        return None
    half = 2.0 ** (words.bits - 2)
    kept = np.where((values >= 0).all(axis=1, keepdims=True), values, np.nan)
    whole = np.isfinite(kept[:, 0])
    if whole.sum() < max(whole.size / 4, 16):
        return None
    other = np.where(kept >= half, kept - 2 * half, kept)
    imbalance, other_imbalance = (np.median(np.abs(v.mean(axis=1))[whole]) for v in (kept, other))
    jumps, other_jumps = (np.count_nonzero(np.abs(np.diff(v)) > 1.5 * half) for v in (kept, other))
    if other_imbalance < imbalance / 8 and other_jumps <= jumps:
        bit = words.bits - 1
        return (
            f"bit {bit} of the stored values seems to be an error flag and not their sign, as in a Melexis "
            f"sensor after a reset; import them with --encoding signed{bit} --error-bit {bit}"
        )
    return None


def _wrapped_codes(decoder: Decoder, values: np.ndarray) -> str | None:
    """Advice for codes that a signed type has turned into negative samples, of which there are too many."""
    for kind in "saturation", "invalid":
        stated = getattr(decoder.profile, f"{kind}_codes") or ()
        if twins := [twin for code in stated if (twin := decoder.words.wrapped(code)) is not None]:
            is_twin = np.isin(values, twins)
            is_unbalanced = 4 * np.abs(values.sum(axis=1, keepdims=True)) >= np.abs(values)
            near = np.count_nonzero((np.abs(values - np.mean(twins)) < 16) & ~is_twin)
            if np.count_nonzero(is_twin & is_unbalanced) > 16 + near:
                codes = " ".join(map(str, twins))
                return (
                    f"many samples are {codes}, which may be {kind} codes that wrapped around in a signed "
                    f"type; if so, import them with --{kind}-codes {codes}"
                )
    return None


def _component_problems(part: dict[str, np.ndarray], decoder: Decoder) -> Iterator[str]:
    if "p" in part:
        turn, largest = decoder.turns.max(), np.abs(part["p"]).max()
        if largest > 4 * turn or 0 < largest < turn / 50:
            yield (
                f"the stored phases reach {largest:g}, but a turn is taken to be {turn:g}; check "
                "--phase-turn (360 for degrees, 4096 for 12 bits) and the order in --components"
            )
    if "a" in part and np.mean(part["a"] < 0) > _TOLERATED_MISFITS:
        yield "many stored amplitudes are negative; check --components and --encoding"
