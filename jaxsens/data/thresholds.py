"""Where the outcome's CDF is evaluated, and what lies between those points."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, check_numbers
from ..runtime import limits
from ..runtime.arrays import (
    Array,
    argsort,
    cummax,
    namespace,
    places_among,
    segment_max,
    segment_sum,
    set_at,
    unique,
)
from ..runtime.control import loop

_TAIL_SHARE = 0.3  # Of the thresholds: spaced by the arcsine law, so denser in the tails.
_RESOLVING = 8  # People. With fewer, a step between thresholds is small beside the noise.


class Between(NamedTuple):
    """Each arm's own outcomes, which show how a curve rises from one threshold to the next.

    Attributes:
        outcome: all of them, in order.
        total: the arm's share at or below each; the control arm's, then 1 + the treated's.
        start: [arm, Y + 2], that total at each edge.
        resolved: [arm, Y + 1], whether the arm has enough people between two edges.
    """

    outcome: Array
    total: Array
    start: Array
    resolved: Array

    def mass(self, arm: Array, place: Array) -> Array:
        return self.start[arm, place + 1] - self.start[arm, place]

    def locate(self, arm: Array, place: Array, share: Array) -> Array:
        """The outcome that has this share of the arm's people in a place at or below it."""
        level = self.start[arm, place] + share.clip(1e-4, 1 - 1e-4) * self.mass(arm, place)
        found = places_among(self.total, level - 1e-12)
        return self.outcome[(found - arm * self.outcome.size).clip(0, self.outcome.size - 1)]


class Grid(NamedTuple):
    """Y thresholds, and the Y + 2 places where a curve can first reach a level.

    Place 0 is below every outcome, place j + 1 ends at threshold j, and the last place
    stands for a curve that never gets there.

    Attributes:
        floor: the least value that a quantile in each place can have.
        ceiling: the greatest.
        edges: the thresholds, between the outcome's two extremes.
        blend: between two edges, the share of the CDF's rise that its mean has reached.
        atom: between two edges, the largest share of an arm on one repeated value.
        between: None if quantiles are to stay on the thresholds.
    """

    thresholds: Array
    floor: Array
    ceiling: Array
    edges: Array
    blend: Array
    atom: Array
    between: Between | None = None

    @property
    def distinct(self) -> Array:
        """How many thresholds there are, without the padding that repeats the last."""
        return 1 + (self.thresholds < self.thresholds[-1]).sum()


def check_thresholds(thresholds: Any) -> np.ndarray:
    """Strictly increasing thresholds."""
    cuts = check_numbers("thresholds", thresholds).copy()
    limits.check_size("The number of thresholds", cuts.size, limits.MAX_THRESHOLDS, "Use fewer.")
    for k in np.flatnonzero(np.diff(cuts) <= 0) + 1:
        raise InputError(
            f"thresholds must be strictly increasing, but thresholds[{k}] is {cuts[k]:g}."
        )
    return cuts


def choose_thresholds(outcome: Array, weights: Array, count: int) -> Array:
    """The outcome's support, or `count` of its quantiles with every atom set apart.

    Each row of `weights` gives a distribution, and all get an equal share of thresholds. A trace
    pads them by repeating the last.
    """
    xp, values = namespace(outcome), unique(outcome)
    if values.size <= count:
        return values
    place, weights = xp.searchsorted(values, outcome), xp.atleast_2d(weights)
    last, used = place.max(), weights.any(1, keepdims=True)
    masses = segment_sum(weights.T, place, values.size).T / (weights.sum(1, keepdims=True) + 1e-30)
    level = masses.cumsum(1).clip(0, 1)
    level = (1 - _TAIL_SHARE) * level + _TAIL_SHARE * xp.arcsin(xp.sqrt(level)) * 2 / np.pi
    mass = xp.diff(level.sum(0) / used.sum(), prepend=0)
    tied = xp.where(segment_sum(1.0 * weights.any(0), place, values.size) > 1, masses.max(0), 0)
    heaviest = argsort(-tied.round(12), stable=True)[: (count - 2) // 3]
    is_atom = tied[heaviest] >= 2 / count
    atoms = heaviest * is_atom
    # With the value before it as a threshold too, an atom has a place of its own.
    chosen = unique(xp.concatenate([xp.stack([0, last]), atoms, (atoms - 1).clip(0)]))
    total = set_at(mass, heaviest, mass[heaviest] * ~is_atom).cumsum()

    def number(chosen: Array) -> Array:
        return 1 + (xp.diff(chosen) > 0).sum()

    steps, free = np.arange(1, count), count - number(chosen)
    levels = xp.where(steps <= free, steps * (total[-1] / (free + 1)), 0)
    chosen = unique(xp.append(chosen, xp.searchsorted(total, levels - 1e-12).clip(max=last)))

    def halve_a_gap(chosen: Array) -> Array:
        inside = xp.where(xp.diff(chosen) > 1, total[chosen[1:] - 1] - total[chosen[:-1]], -1)
        gap = inside.round(12).argmax()
        return unique(xp.append(chosen, (chosen[gap] + chosen[gap + 1]) // 2))[:count]

    # Ties use up levels; spend what is left on the gaps that hold the most.
    most = xp.minimum(count, last + 1)
    return values[loop(lambda chosen: number(chosen) < most, halve_a_gap, chosen[:count])]


def make_grid(
    thresholds: Array,
    outcome: Array,
    weight: Array,
    arms: Array,
    support: Array,
    people: Array = 1.0,
    interpolate: bool = False,
) -> Grid:
    """The grid for outcomes in the [2, n] `arms`; those with no weight do not count.

    `support` holds their declared limits, or ∓∞; each row stands for some `people`.
    """
    xp, count = namespace(outcome), thresholds.size
    outcome, arms = xp.where(weight > 0, outcome, thresholds[0]), arms & (weight > 0)
    low = xp.minimum(outcome.min(initial=xp.inf), thresholds[0])
    high = xp.maximum(outcome.max(initial=-xp.inf), thresholds[-1])
    edges = xp.concatenate([low[None], thresholds, high[None]])
    rank = xp.searchsorted(thresholds, outcome)
    width, short = xp.diff(edges), edges[rank + 1] - outcome
    mass, shortfall = (segment_sum(v, rank, count + 1) for v in (weight, weight * short))
    blend = xp.where(mass * width > 0, shortfall / (mass * width), 0.5)
    # A place whose outcomes all equal its threshold can hold no other quantile. Nor, among
    # whole numbers, can one that has room for no other.
    whole = (outcome == xp.round(outcome)).all() & (thresholds == xp.round(thresholds))
    alone = whole & (xp.diff(thresholds, prepend=support[:1]) <= 1)
    exact = ((mass > 0) & (shortfall == 0))[:-1] | (alone & (xp.arange(count) > 0))
    floor = xp.where(exact, thresholds, xp.append(support[0], thresholds[:-1]))

    order = argsort(outcome)
    run = xp.cumsum(xp.diff(outcome[order], prepend=low[None]) > 0)
    shares = arms * weight / xp.maximum((arms * weight).sum(1, keepdims=True), 1e-30)
    own = xp.where(people > 1, 0, shares.sum(0))[order]
    tied = segment_sum(shares.T[order], run, run.size + 1).max(1)[run]
    atom = segment_max(
        xp.where((tied > own) & (weight[order] > 0), tied, 0), rank[order], count + 1
    )
    between = None
    if interpolate:
        counts, masses = (
            segment_sum(v.T, rank, count + 1).T for v in (arms * 1.0 * people, shares)
        )
        total = xp.cumsum(shares[:, order], 1) + np.arange(2)[:, None]
        start = xp.pad(xp.cumsum(masses, 1), ((0, 0), (1, 0))) + np.arange(2)[:, None]
        resolved = (counts >= _RESOLVING) & xp.append(~exact, False)
        between = Between(outcome[order], cummax(total.ravel()), start, resolved)
    return Grid(
        thresholds,
        xp.concatenate([support[:1], floor, thresholds[-1:]]),
        xp.concatenate([thresholds[:1], thresholds, support[1:]]),
        edges,
        blend,
        xp.maximum(atom, 0),
        between,
    )
