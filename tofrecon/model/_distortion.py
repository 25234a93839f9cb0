"""OpenCV's lens distortion, and its inverse. A point of the plane z = 1 is the complex number x + iy."""

import numpy as np
from numpy.polynomial.polynomial import polyroots, polyval

# A pinhole cannot see 90° off its axis, and a fraction follows a fisheye ever worse towards there.
WIDEST_FISHEYE_RAD = np.radians(85)

# The ideal radii at which the radial distortion is tabulated, out to nearly 90° off the axis.
_RADII = np.tan(np.radians(np.linspace(0, 89.5, 2048)))
# In the plane z = 1: the error at which the inverse has converged, and the step of its finite differences.
_TOLERANCE = 1e-10
_PROBE = 1e-7
# This many points at a time stay in the processor's cache.
_BLOCK = 4096


def distorted(x: np.ndarray, y: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the lens shows the ideal points (x, y); NaN for those beyond a fold of the model."""
    padded, ideal = _padded(coefficients), x + 1j * y
    with np.errstate(all="ignore"):
        is_unfolded = np.abs(ideal) <= _rising_branch(padded)[0][-1]
        seen = _mapped(_tilt(*padded[12:]), _bent(ideal, padded))
    return np.where(is_unfolded, seen.real, np.nan), np.where(is_unfolded, seen.imag, np.nan)


def undistorted(x: np.ndarray, y: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ideal points that the lens shows at (x, y); NaN where only a fold of the model, or nothing, does.

    Newton's method starts from the inverse of the radial part, and so also converges for wide lenses.
    """
    padded = _padded(coefficients)
    with np.errstate(all="ignore"):
        untilt, branch = np.linalg.inv(_tilt(*padded[12:])), _rising_branch(padded)
        blocks = np.array_split((x + 1j * y).ravel(), 1 + x.size // _BLOCK)
        ideal = np.concatenate([_unbent(_mapped(untilt, block), padded, *branch) for block in blocks])
    return ideal.real.reshape(x.shape), ideal.imag.reshape(x.shape)


def inverse_model_rays(
    x: np.ndarray, y: np.ndarray, coefficients: np.ndarray, is_fisheye: bool
) -> np.ndarray:
    """The rays (..., 3) of the seen points (x, y), for a lens whose polynomial leads from pixel to ray.

    The polynomial is OpenCV's standard one, or for a fisheye that of Kannala and Brandt.
    """
    if is_fisheye:
        radius = np.hypot(x, y)
        angle = radius * (gain := polyval(radius**2, np.append(1, coefficients[:4])))
        sine_by_radius = gain * np.sinc(angle / np.pi)
        return np.stack([x * sine_by_radius, y * sine_by_radius, np.cos(angle)], axis=-1)
    ideal = _bent(x + 1j * y, _padded(coefficients[:5]))
    return np.stack([ideal.real, ideal.imag, np.ones_like(x)], axis=-1)


def rational_of_equidistant(coefficients: np.ndarray, reach: float) -> tuple[np.ndarray, float]:
    """OpenCV's 8 coefficients for a fisheye out to the distorted radius `reach`, and the angle there.

    The fisheye shows the angle θ at the radius θ (1 + k1 θ² + k2 θ⁴ + k3 θ⁶ + k4 θ⁸) (Kannala and Brandt).
    The fraction is fitted by Sanathanan and Koerner's iteration, with Lawson's weights to level its error.
    Its denominator has no negative coefficient, and hence no pole.
    """
    from scipy.optimize import lsq_linear

    def radius(angle: np.ndarray) -> np.ndarray:
        return angle * polyval(angle**2, np.append(1, coefficients))

    angles = np.linspace(0, WIDEST_FISHEYE_RAD, 1024)[1:]
    is_last = (np.diff(radius(angles), append=-np.inf) <= 0) | (radius(angles) >= reach)
    angles = np.linspace(0, angles[np.argmax(is_last)], 201)[1:]
    ideal, seen = np.tan(angles), radius(angles)
    powers = ideal[:, None] ** [2, 4, 6]
    design = np.hstack([ideal[:, None] * powers, -seen[:, None] * powers])
    weights, below, fits = np.ones_like(seen), (1 + ideal**2) ** 3, []
    for _ in range(20):
        rows = np.sqrt(weights) / below
        units = np.linalg.norm(design * rows[:, None], axis=0)
        bounds = np.repeat([-np.inf, 0], 3), np.inf
        k = lsq_linear(design * rows[:, None] / units, (seen - ideal) * rows, bounds, "bvls", 1e-15).x / units
        below = 1 + powers @ k[3:]
        misses = np.abs(ideal * (1 + powers @ k[:3]) / below - seen)
        fits.append((misses.max(), np.insert(k, 2, [0, 0])))
        weights *= misses + _TOLERANCE
        weights /= weights.max()
    return min(fits, key=lambda fit: fit[0])[1], float(angles[-1])


def _padded(coefficients: np.ndarray) -> np.ndarray:
    return np.pad(coefficients, (0, 14 - len(coefficients)))


def _fraction(padded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The radial factor's numerator and denominator, as polynomials of r²."""
    return np.append(1, padded[[0, 1, 4]]), np.append(1, padded[5:8])


def _bent(z: np.ndarray, padded: np.ndarray) -> np.ndarray:
    """Apply all of the distortion but the sensor's tilt."""
    k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = padded[:12]
    r2 = z.real**2 + z.imag**2
    radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    prism = complex(s1, s3) + r2 * complex(s2, s4)
    return z * (radial + 2 * (p1 * z.imag + p2 * z.real)) + r2 * (complex(p2, p1) + prism)


def _unbent(seen: np.ndarray, padded: np.ndarray, radii: np.ndarray, seen_radii: np.ndarray) -> np.ndarray:
    """The inverse of `_bent` on its rising branch, and NaN elsewhere."""
    length = np.abs(seen)
    guess = seen * np.where(length > 0, np.interp(length, seen_radii, radii) / length, 1)
    ideal, left = np.full(seen.shape, complex(np.nan, np.nan)), np.arange(seen.size)
    for _ in range(30):
        shown = _bent(guess, padded)
        miss = shown - seen[left]
        along_x, along_y = ((_bent(guess + step, padded) - shown) / _PROBE for step in (_PROBE, _PROBE * 1j))
        area = (along_x.conj() * along_y).imag
        is_done = np.abs(miss) < _TOLERANCE
        # The terms that are not radial move the fold a little.
        is_unfolded = is_done & (area > 0) & (np.abs(guess) < 1.1 * radii[-1])
        ideal[left[is_unfolded]] = guess[is_unfolded]
        guess -= ((miss.conj() * along_y).imag + 1j * (along_x.conj() * miss).imag) / area
        guess, left = guess[~is_done], left[~is_done]
        if not left.size:
            break
    return ideal


def _rising_branch(padded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ideal and distorted radii, from the centre up to where the distorted ones stop growing."""
    above, below = _fraction(padded)
    zeros, poles = list(polyroots(above)), []
    for pole in polyroots(below):
        # Rational fits often have a pole right beside a zero. That spoils a thin ring, and is no fold.
        twins = [zero for zero in zeros if abs(zero - pole) < 0.01 * abs(pole)]
        if twins:
            zeros.remove(twins[0])
        else:
            poles.append(pole)
    top, bottom = (np.prod(1 - _RADII[:, None] ** 2 / np.array(roots), axis=1) for roots in (zeros, poles))
    seen = _RADII * (top / bottom).real
    count = 1 + int(np.argmin(np.append(np.diff(seen) > 0, False)))
    return _RADII[:count], seen[:count]


def _tilt(about_x: float, about_y: float) -> np.ndarray:
    """The homography onto a sensor that is tilted against the lens."""
    (cx, cy), (sx, sy) = np.cos([about_x, about_y]), np.sin([about_x, about_y])
    turn = np.array([[cy, 0, -sy], [0, 1, 0], [sy, 0, cy]]) @ np.array([[1, 0, 0], [0, cx, sx], [0, -sx, cx]])
    projection = np.array([[turn[2, 2], 0, -turn[0, 2]], [0, turn[2, 2], -turn[1, 2]], [0, 0, 1]])
    return projection @ turn


def _mapped(homography: np.ndarray, z: np.ndarray) -> np.ndarray:
    u, v, w = (a * z.real + b * z.imag + c for a, b, c in homography)
    return (u + 1j * v) / w
