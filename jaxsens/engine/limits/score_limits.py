"""Score limits, which judge each candidate value by the variance that it would have.

A variance from no events is zero, so an estimate's own will not do. At a distance d from the
estimate it is taken to be (variance + growth·d)(1 − d/room). For a share of independent people
that is Wilson's interval, and for two of them nearly Miettinen and Nurminen's.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array, constant, namespace

_HALF_FAN = constant(np.linspace(0, 1, 7))
_ROOT = 4  # On this root of a small count, a normal limit is close to the likelihood's.


class Spread(NamedTuple):
    """Estimates, and how their variance changes as the truth departs from them.

    Attributes:
        growth: [down or up, ...], what one more person in that direction would move it by.
        room: likewise, how far it can move before nothing varies.
    """

    value: Array
    variance: Array
    growth: Array
    room: Array

    @property
    def floored(self) -> Array:
        """The variance with one such person more."""
        return self.variance + self.growth.max(0) ** 2

    def distance(self, critical: Array) -> Array:
        """How far the limit lies, signed as `critical` is, which may have further leading axes."""
        xp, up = namespace(self, critical), critical > 0
        growth, room = (xp.where(up, v[1], v[0]) for v in self[2:])
        se, t = xp.sqrt(self.variance), xp.minimum(xp.abs(critical), 1e3)
        unit = se + growth + 1e-30
        se, growth, near = se / unit, growth / unit, xp.minimum(unit / room, 1e9)
        a, b = 1 + t**2 * growth * near, t**2 * (growth - se**2 * near)
        root = xp.sqrt(b**2 + 4 * a * (t * se) ** 2)
        score = xp.where(b > 0, (b + root) / (2 * a), 2 * (t * se) ** 2 / (root - b + 1e-30))
        # From one or two events, the score limit toward zero stops too soon.
        left = xp.maximum(1 - t * se * near / _ROOT, 0)
        rooted = t * se * reduce(lambda total, _: 1 + left * total, range(1, _ROOT), 1) / _ROOT
        found = xp.minimum(unit * xp.maximum(score, rooted), room)
        return xp.where(up, 1, -1) * xp.where(xp.isinf(critical), room, found)


def make_spread(
    value: Array,
    variance: Array,
    skew: Array,
    room: Array,
    reach: Array,
    slope: Array,
    grain: Array,
) -> Spread:
    """For shares, and for means of outcomes that are mostly one value.

    Args:
        skew: the errors' third cumulant over their variance; None to leave it out.
        room: [down or up, ...], to the least and the greatest value that there can be.
        reach: likewise, how far the outcome of a person who was not seen could lie.
        slope: of the envelope, which multiplies that person's effect.
        grain: that person's weight.
    """
    xp, growth = namespace(value, variance, reach), grain * slope * reach
    # The limit is that of the risk before the envelope, carried along the envelope's tangent.
    room = xp.maximum(room, xp.where(slope > 1, slope * reach, 0))
    step = growth.max(0)
    # An estimate of less than one event owes its distance from zero to the model alone.
    variance = xp.maximum(variance, step * xp.minimum(room.min(0), step) / 2)
    if skew is not None:
        seen = xp.stack([-skew, skew]) + variance / xp.maximum(room, xp.sqrt(variance) + 1e-30)
        growth = xp.maximum(growth, seen)
    return Spread(value, variance, growth, room)


def share_spread(
    value: Array, variance: Array, skew: Array, origin: Array, slope: Array, grain: Array
) -> Spread:
    """For bounds on a share, which is `origin` before the envelope."""
    xp = namespace(value, variance, origin)
    value, origin = xp.broadcast_arrays(value.clip(0, 1), origin.clip(0, 1))
    room, reach = xp.stack([value, 1 - value]), xp.stack([origin, 1 - origin])
    return make_spread(value, variance, skew, room, reach, slope, grain)


def difference_limit(
    pair: Spread,
    covariance: Array,
    critical: Array,
    direction: Array,
    link: Callable[[Array], Array] = lambda value: value,
    slopes: Array = (1, 1),
) -> Array:
    """The limit on link(second) − link(first), downward (−1) or upward (1).

    It is the furthest point at which the two scores together are within `critical`. `slopes`,
    the link's, say where to look for it.
    """
    xp, sizes = namespace(pair, critical), pair.floored**0.5
    correlation = xp.clip(-covariance / (sizes[0] * sizes[1] + 1e-30), -1, 1)
    apart, (first, second) = xp.arccos(correlation), (sizes[k] * slopes[k] for k in (0, 1))
    best = xp.arctan2(second * xp.sin(apart), first + second * correlation)
    # The angles come first, so that NumPy's inner loops are long.
    fan, radius = _HALF_FAN.reshape(-1, *[1] * best.ndim), direction * critical
    angle = xp.concatenate([best * fan, best + (apart - best) * fan[1:]])
    moves = xp.stack([-radius * xp.cos(angle), radius * xp.cos(apart - angle)], 1)
    moved = link(pair.value + pair.distance(moves))
    outward = direction * (moved[:, 1] - moved[:, 0])
    # Where a ratio has no value, as for 0/0, or nothing is known, the limit is unbounded.
    unknown = xp.isnan(outward) | xp.isinf(radius)
    return direction * xp.where(unknown, xp.inf, outward).max(0)
