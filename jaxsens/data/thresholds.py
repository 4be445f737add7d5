"""Where the outcome's CDF is evaluated, and what lies between those points."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, cummax, namespace, segment_max, segment_sum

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
        found = namespace(self, share).searchsorted(self.total, level - 1e-12)
        return self.outcome[found % self.outcome.size]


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


def choose_thresholds(outcome: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The outcome's support, or `count` of its quantiles with every atom set apart.

    Each row of `weights` gives a distribution, and all get an equal share of thresholds.
    """
    values, inverse = np.unique(outcome, return_inverse=True)
    if values.size <= count:
        return values
    masses = [np.bincount(inverse, w) / w.sum() for w in np.atleast_2d(weights) if w.any()]
    level = np.cumsum(masses, axis=1).clip(0, 1)
    level = (1 - _TAIL_SHARE) * level + _TAIL_SHARE * np.arcsin(np.sqrt(level)) * 2 / np.pi
    mass = np.diff(level.mean(0), prepend=0)
    tied = np.where(np.bincount(inverse) > 1, np.max(masses, axis=0), 0)
    heaviest = np.argsort(-tied.round(12), kind="stable")[: (count - 2) // 3]
    atoms = heaviest[tied[heaviest] >= 2 / count]
    # With the value before it as a threshold too, an atom has a place of its own.
    chosen = np.unique(np.r_[0, values.size - 1, atoms, np.maximum(atoms - 1, 0)])
    mass[atoms] = 0
    total = np.cumsum(mass)
    levels = np.linspace(0, total[-1], count - chosen.size + 2)[1:-1]
    chosen = np.union1d(chosen, np.searchsorted(total, levels - 1e-12))
    # Ties use up levels; spend what is left on the gaps that hold the most.
    while chosen.size < count:
        inside = np.where(np.diff(chosen) > 1, total[chosen[1:] - 1] - total[chosen[:-1]], -1)
        gap = inside.round(12).argmax()
        chosen = np.insert(chosen, gap + 1, (chosen[gap] + chosen[gap + 1]) // 2)
    return np.asarray(values[chosen])


def make_grid(
    thresholds: Array,
    outcome: Array,
    weight: Array,
    arms: Array,
    support: Array,
    people: Array = 1.0,
    interpolate: bool = False,
) -> Grid:
    """The grid for outcomes in the [2, n] `arms`.

    `support` holds their declared limits, or ∓∞; each row stands for some `people`.
    """
    xp, count = namespace(outcome), thresholds.size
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

    order = xp.argsort(outcome)
    run = xp.cumsum(xp.diff(outcome[order], prepend=low[None]) > 0)
    shares = arms * weight / xp.maximum((arms * weight).sum(1, keepdims=True), 1e-30)
    own = xp.where(people > 1, 0, shares.sum(0))[order]
    tied = segment_sum(shares.T[order], run, run.size + 1).max(1)[run]
    atom = segment_max(xp.where(tied > own, tied, 0), rank[order], count + 1)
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
