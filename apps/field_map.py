"""`tofrecon.optim` away from time of flight: an MRI field map from undersampled multi-echo data.

    python apps/field_map.py -o out/field_map.png

A field offset of u Hz turns the signal of a pixel of known density m into ρ(u) = m·exp(2πi·u·t) at echo time
t. The scanner measures half the rows of each echo's Fourier transform, which mixes all pixels, and the phases
wrap several times. The energy is ½‖Aρ(u) − f‖² + α·TV(u).
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator

from tofrecon.optim import Problem, least_squares, minimize, total_variation

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("-o", "--output", type=Path, default="out/field_map.png", help="default: %(default)s")
output = parser.parse_args().output

SIZE, ECHOES_S, RANGE_HZ = 48, np.array([3e-3, 5e-3, 8e-3]), (-450, 450)
rng = np.random.default_rng(0)
y, x = np.mgrid[-1 : 1 : SIZE * 1j, -1 : 1 : SIZE * 1j]
density = 1 - 0.25 * (x * x + y * y)
truth_hz = (
    150 * x + 300 * (np.hypot(x + 0.3, y - 0.3) < 0.4) - 350 * ((abs(x - 0.4) < 0.3) & (abs(y + 0.4) < 0.3))
)
sampled = rng.random((len(ECHOES_S), SIZE, 1)) < 0.5
sampled[:, [-2, -1, 0, 1, 2]] = True


def signal(field_hz):
    """ρ, as real and imaginary parts: (2, echoes, H, W)."""
    phase = 2 * np.pi * ECHOES_S[:, None, None] * field_hz
    return density * np.stack([np.cos(phase), np.sin(phase)])


def to_complex(flat):
    real, imaginary = flat.reshape(2, -1, SIZE, SIZE)
    return real + 1j * imaginary


def to_real(images):
    return np.stack([images.real, images.imag]).ravel()


scanner = LinearOperator(
    (signal(truth_hz).size,) * 2,
    matvec=lambda z: to_real(sampled * np.fft.fft2(to_complex(z), norm="ortho")),
    rmatvec=lambda k: to_real(np.fft.ifft2(sampled * to_complex(k), norm="ortho")),
)
data = scanner @ (signal(truth_hz) + 0.2 * rng.normal(size=signal(truth_hz).shape)).ravel()

problem = Problem(least_squares(scanner, data), signal, total_variation(0.002), RANGE_HZ)
result = minimize(problem, np.zeros((SIZE, SIZE)), inertia=0.4, tolerance=1e-4)

# The usual estimate: fill the missing rows with zeros, and fit each pixel on its own.
zero_filled = Problem(least_squares(None, scanner.T @ data), signal, None, RANGE_HZ)
pixelwise = minimize(zero_filled, np.zeros((SIZE, SIZE)), max_iterations=1)

print(f"{result.nit} steps: E = {result.fun:.1f}, against {problem(truth_hz):.1f} at the truth")
figure = Figure(figsize=(11, 3.8), layout="constrained")
maps = {"truth": truth_hz, "pixel by pixel": pixelwise.x, "minimize": result.x}
for axes, (name, field_hz) in zip(figure.subplots(1, 3), maps.items(), strict=True):
    if field_hz is not truth_hz:
        name += f": mean error {abs(field_hz - truth_hz).mean():.1f} Hz"
        print(name)
    image = axes.imshow(field_hz, cmap="RdBu_r", vmin=RANGE_HZ[0], vmax=RANGE_HZ[1])
    axes.set(title=name, xticks=[], yticks=[])
figure.colorbar(image, ax=figure.axes, label="field offset (Hz)")
output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(output)
print(f"wrote {output}")
