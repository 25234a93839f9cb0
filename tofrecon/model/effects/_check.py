"""Checking an effect's derivatives against finite differences, for built-in effects and a user's own."""

import numpy as np

from tofrecon.model.effects._effect import Effect, Grid

# The step of the central differences, for values and light of about 1.
_STEP = 1e-5


def check_derivatives(effect: Effect, grid: Grid, *, seed: int = 0, tolerance: float = 1e-3) -> None:
    """Raise AssertionError unless `by_values` and `vjp` agree with finite differences, on random light.

    An effect without values gets some from its last prior.
    """
    rng = np.random.default_rng(seed)

    def random(*shape: int) -> np.ndarray:
        return rng.normal(size=(*shape, 2)) @ np.array([1, 1j])

    if (values := effect.values) is None:
        prior = effect.priors(grid)[-1]
        mean, deviation = np.asarray(prior.mean, float), np.asarray(prior.deviation)
        draw = (
            deviation @ rng.normal(size=deviation.shape[1])
            if deviation.ndim == 2
            else deviation * rng.normal(size=mean.shape)
        )
        effect = effect.with_values(values := mean + draw)
    light = random(len(grid.sensor.frequencies_hz), *(round(side / grid.spacing) for side in grid.shape))
    light *= 1 + 0.5 / np.abs(light)
    change, shift, weights = (
        rng.normal(size=values.shape),
        random(*light.shape),
        random(*effect(light, grid).shape),
    )
    pairs = {
        "by_values": (
            np.tensordot(change, effect.by_values(values, light, grid), 1),
            effect.apply(values + _STEP * change, light, grid)
            - effect.apply(values - _STEP * change, light, grid),
        ),
        "vjp": (
            (effect.vjp(light, weights, grid).conj() * shift).real.sum(),
            (
                weights.conj() * (effect(light + _STEP * shift, grid) - effect(light - _STEP * shift, grid))
            ).real.sum(),
        ),
    }
    for name, (stated, difference) in pairs.items():
        expected = difference / (2 * _STEP)
        if not (error := np.abs(stated - expected).max() / (np.abs(expected).max() or 1)) <= tolerance:
            raise AssertionError(f"{type(effect).__name__}.{name} is {error:.1%} off the finite difference")
