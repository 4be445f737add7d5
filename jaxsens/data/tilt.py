"""A target known by a summary: the study, tilted exponentially until it matches."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ..runtime.arrays import Array, linalg, matmul, namespace
from ..runtime.control import loop

_TOLERANCE, _MOST_STEPS, _SHORTEST = 1e-8, 200, 1e-6


class _Tilted(NamedTuple):
    slope: Array
    ratio: Array
    cost: Array


def tilt(departure: Array, weight: Array) -> Array:
    """The density ratio under which every column of `departure` has mean 0, or comes nearest."""
    xp, weight = namespace(departure, weight), weight / weight.sum()

    def tilted(slope: Array) -> _Tilted:
        index = matmul(departure, slope)
        top = xp.where(weight > 0, index, -xp.inf).max()
        ratio = xp.exp(xp.minimum(index - top, 0))
        mean = matmul(weight, ratio)
        return _Tilted(slope, ratio / mean, top + xp.log(mean))

    def gap(now: _Tilted) -> Array:
        return matmul(weight * now.ratio, departure)

    def newton(state: tuple[_Tilted, Array]) -> tuple[_Tilted, Array]:
        now, count = state
        centred = departure - gap(now)
        spectrum, axes = linalg("eigh", matmul(centred.T * (weight * now.ratio), centred))
        # Shares of all of a covariate's levels are collinear.
        kept = spectrum > 1e3 * np.finfo(spectrum.dtype).eps * spectrum.max()
        move = matmul(axes, xp.where(kept, matmul(gap(now), axes) / spectrum, 0))
        trial, _ = loop(
            lambda s: ~(s[0].cost < now.cost) & (s[1] > _SHORTEST),
            lambda s: (tilted(now.slope - s[1] * move), s[1] / 2),
            (now, 1.0),
        )
        better = trial.cost < now.cost
        return jax.tree.map(partial(xp.where, better), (trial, count + 1), (now, _MOST_STEPS))

    def going(state: tuple[_Tilted, Array]) -> Array:
        return (abs(gap(state[0])).max(initial=0) >= _TOLERANCE) & (state[1] < _MOST_STEPS)

    return loop(going, newton, (tilted(xp.zeros(departure.shape[1])), 0))[0].ratio
