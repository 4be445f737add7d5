"""Lists of points of the process: an arm, a side, a pair, and a place on the outcome's axis."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...runtime.arrays import Array, namespace
from .rows import Process


class EvaluationPoints(NamedTuple):
    """Places on the outcome's axis: thresholds, or stretches to average over.

    Attributes:
        place: the threshold's number; for a stretch, that of the one at or above it.
        low: where a stretch starts; `high` is where it ends, or is the threshold.
        blend: for stretches, how far their CDF lies from the threshold below to `place`'s.
    """

    place: Array
    low: Array
    high: Array
    blend: Array = None

    def take(self, index: Array) -> "EvaluationPoints":
        return EvaluationPoints(
            *(
                None if part is None else namespace(index, part).asarray(part)[index]
                for part in self
            )
        )


def at_thresholds(process: Process, place: Array = None) -> EvaluationPoints:
    """Those with these numbers, or all."""
    place = np.arange(process.grid.thresholds.size) if place is None else place
    return EvaluationPoints(place, process.grid.thresholds[place], process.grid.thresholds[place])


class Points(NamedTuple):
    """Points of the process: C points, each in one arm. Side 0 is the lower envelope.

    `side`, `gamma` and `lam` are [C], or [V, C] for V variants that share those points.
    """

    arm: Array
    side: Array
    gamma: Array
    lam: Array
    evaluation_points: EvaluationPoints

    def flat(self) -> "Points":
        xp, shape = namespace(self), self.side.shape
        return Points(*jax.tree.map(lambda part: xp.broadcast_to(part, shape).ravel(), tuple(self)))

    def take(self, index: Any) -> "Points":
        """Some of a flat list."""
        xp = namespace(self, index)
        return jax.tree.map(lambda part: xp.asarray(part)[index], self)


def crossed(gamma: Array, lam: Array, evaluation_points: EvaluationPoints) -> Points:
    """Both sides at P pairs, by both arms at J points. `uncross` puts results in order."""
    xp, count, size = namespace(gamma, evaluation_points), gamma.size, evaluation_points.place.size
    variants = xp.repeat(xp.arange(2), count), xp.tile(gamma, 2), xp.tile(lam, 2)
    side, gamma, lam = (xp.broadcast_to(part[:, None], (2 * count, 2 * size)) for part in variants)
    return Points(
        xp.repeat(xp.arange(2), size),
        side,
        gamma,
        lam,
        evaluation_points.take(np.tile(np.arange(size), 2)),
    )


def uncross(values: Array) -> Array:
    """[arm, side, P, J, ...] from the [V, C, ...] results of `crossed` points."""
    split = values.reshape(2, values.shape[0] // 2, 2, values.shape[1] // 2, *values.shape[2:])
    return namespace(values).moveaxis(split, 2, 0)
