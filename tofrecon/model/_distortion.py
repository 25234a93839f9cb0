"""OpenCV's lens distortion, and its inverse. A point of the plane z = 1 is the complex number x + iy."""

import numpy as np
from numpy.polynomial.polynomial import polyroots, polyval

_RADII = np.tan(np.radians(np.linspace(0, 89.5, 2048)))
_TOLERANCE = 1e-10
_PROBE = 1e-7


def undistorted(x: np.ndarray, y: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ideal points that the lens shows at (x, y); NaN where only a fold of the model, or nothing, does.

    Newton's method starts from the inverse of the radial part, and so also converges for wide lenses.
    """
    k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4, *tilt = np.pad(coefficients, (0, 14 - len(coefficients)))
    above, below = np.array([1, k1, k2, k3]), np.array([1, k4, k5, k6])

    def distort(z: np.ndarray) -> np.ndarray:
        r2 = z.real**2 + z.imag**2
        radial = polyval(r2, above) / polyval(r2, below)
        prism = complex(s1, s3) + r2 * complex(s2, s4)
        return z * (radial + 2 * (p1 * z.imag + p2 * z.real)) + r2 * (complex(p2, p1) + prism)

    with np.errstate(all="ignore"):
        seen = _untilted(x.ravel(), y.ravel(), *tilt)
        radii, seen_radii = _rising_branch(above, below)
        guess = np.interp(np.abs(seen), seen_radii, radii) * np.exp(1j * np.angle(seen))
        ideal, left = np.full(seen.shape, complex(np.nan, np.nan)), np.arange(seen.size)
        for _ in range(30):
            shown = distort(guess)
            miss = shown - seen[left]
            along_x, along_y = ((distort(guess + step) - shown) / _PROBE for step in (_PROBE, _PROBE * 1j))
            area = (along_x.conj() * along_y).imag
            is_done = np.abs(miss) < _TOLERANCE
            # The terms that are not radial move the fold a little.
            is_unfolded = is_done & (area > 0) & (np.abs(guess) < 1.1 * radii[-1])
            ideal[left[is_unfolded]] = guess[is_unfolded]
            guess -= ((miss.conj() * along_y).imag + 1j * (along_x.conj() * miss).imag) / area
            guess, left = guess[~is_done], left[~is_done]
            if not left.size:
                break
    return ideal.real.reshape(x.shape), ideal.imag.reshape(x.shape)


def _rising_branch(above: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ideal and distorted radii, from the centre up to where the distorted ones stop growing."""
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


def _untilted(x: np.ndarray, y: np.ndarray, about_x: float, about_y: float) -> np.ndarray:
    """Where points of a sensor that is tilted against the lens would lie on one that is not."""
    (cx, cy), (sx, sy) = np.cos([about_x, about_y]), np.sin([about_x, about_y])
    turn = np.array([[cy, 0, -sy], [0, 1, 0], [sy, 0, cy]]) @ np.array([[1, 0, 0], [0, cx, sx], [0, -sx, cx]])
    projection = np.array([[turn[2, 2], 0, -turn[0, 2]], [0, turn[2, 2], -turn[1, 2]], [0, 0, 1]])
    u, v, w = (a * x + b * y + c for a, b, c in np.linalg.inv(projection @ turn))
    return (u + 1j * v) / w
