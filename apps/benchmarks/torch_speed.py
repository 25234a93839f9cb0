"""Time a forward and backward pass of `ForwardModel` against the one-line cosine in PyTorch.

python apps/benchmarks/torch_speed.py --device cpu
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import torch

from tofrecon import Capture, ForwardModel, Sensor
from tofrecon.model import Glare, Trapezoid
from tofrecon.model.effects import Multipath

SENSOR = Sensor([80e6, 60e6])
SHAPES = (16, 16), (64, 64), (16, 64, 64), (240, 320), (8, 240, 320), (480, 640)


def models(shape: tuple[int, int]) -> dict[str, ForwardModel]:
    rng, samples = np.random.default_rng(0), np.zeros((2, 4, *shape))
    offsets = Sensor(SENSOR.frequencies_hz, phase_offset_rad=rng.normal(size=(2, *shape)))
    wiggling = Sensor(SENSOR.frequencies_hz, 4, Trapezoid(), offsets.phase_offset_rad)
    flawed = Capture(samples, wiggling, blur_px=0.6, glare=Glare.typical(0.03, shape))
    indirect = Multipath(np.ones(1), components=0.1 * np.exp(1j * rng.random((1, 2, *shape))))
    return {
        "Plain": ForwardModel.of(Capture(samples, SENSOR)),
        "Pixel offsets": ForwardModel.of(Capture(samples, offsets)),
        "Also waveform, blur, glare, multipath": ForwardModel.of(flawed).with_effects(indirect),
    }


def cosine(like: torch.Tensor) -> Callable:
    """What a researcher would write. Only a batch needs new axes."""
    k, steps = (like.new_tensor(each) for each in (SENSOR.wavenumbers, SENSOR.phase_steps_rad))
    k, steps = k[:, None, None, None], steps[:, None, None]
    if like.ndim == 2:
        return lambda depth, amplitude: amplitude * torch.cos(k * depth + steps)
    return lambda depth, amplitude: amplitude[:, None, None] * torch.cos(k * depth[:, None, None] + steps)


def median_seconds(layers: list[Callable], like: torch.Tensor, seconds: float) -> np.ndarray:
    """Of each layer's pass. They take turns, so that a busy machine slows all alike."""
    inputs = [(1 + torch.rand_like(like)).requires_grad_() for _ in range(2)]
    weights, rounds, end = torch.rand_like(layers[0](*inputs)), [], time.perf_counter() + seconds

    def timed(layer: Callable) -> float:
        start = time.perf_counter()
        # Reading a value waits for a GPU.
        torch.autograd.grad(layer(*inputs), inputs, weights)[0].view(-1)[0].item()
        return time.perf_counter() - start

    while len(rounds) < 6 or time.perf_counter() < end:
        rounds.append([timed(layer) for layer in layers])
    return np.median(rounds[1:], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cpu", help="default: %(default)s")
    parser.add_argument("--seconds", type=float, default=2.0, help="for each row; default: %(default)s")
    args = parser.parse_args()
    names = list(models(SHAPES[0]))
    print(f"PyTorch {torch.__version__} on {args.device}, {torch.get_num_threads()} threads")
    print(f"| Depth | Type | Cosine (ms) | {' | '.join(names)} |\n|---|---|{'---:|' * (1 + len(names))}")
    for shape in SHAPES:
        for name in "float32", "float64":
            like = torch.empty(shape, dtype=getattr(torch, name), device=args.device)
            own, *others = median_seconds([cosine(like), *models(shape[-2:]).values()], like, args.seconds)
            ratios = " | ".join(f"{each / own:.1f}×" for each in others)
            print(f"| {'×'.join(map(str, shape))} | {name} | {1e3 * own:.3g} | {ratios} |")


if __name__ == "__main__":
    main()
