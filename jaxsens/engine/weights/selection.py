"""Which terms to balance, and what imbalance is left in the others.

A term that predicts the outcome model's residuals biases a result in proportion to its
imbalance. Squares are balanced whenever an arm has room. Products and cubes are added one
at a time, for as long as the residuals call for them.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...data.sample import Sample
from ...nuisance.crossfit import Nuisances
from ...runtime import random
from . import balance
from .balance import FITTED_LEVELS, Basis
from .populations import Weights, effective_size

_LOAD = 0.2  # The share of an arm's effective rows that its basis may use up.
_MOST_ROWS, _MOST_CROSSED, _MOST_SQUARED, _MOST_ADDED = 40_000, 20, 100, 30
_WORTH = 0.25  # In standard errors: the least shift for which a doubtful term is added.


class Leftover(NamedTuple):
    """The term whose imbalance moves the result furthest, and by how many standard errors."""

    columns: tuple[int, ...] = ()
    shift: float = 0.0


def candidates(x: np.ndarray) -> np.ndarray:
    """Squares, then cubes, then products."""
    some = x[:: len(x) // 5000 + 1]
    varied = np.flatnonzero((some.min(0) < some).any(0))
    curved = np.flatnonzero(((some.min(0) < some) & (some < some.max(0))).any(0))[:_MOST_SQUARED]
    crossed = np.r_[curved, np.setdiff1d(varied, curved)][:_MOST_CROSSED]
    pairs = np.array([(a, b, -1) for a, b in combinations(crossed, 2)], int).reshape(-1, 3)
    return np.r_[balance.squares(curved), np.repeat(curved[:_MOST_CROSSED, None], 3, 1), pairs]


def _rank_residuals(sample: Sample, nuisances: Nuisances, arm: int, rows: np.ndarray) -> np.ndarray:
    """The mean residual over a spread of thresholds: like a rank, it has no long tail."""
    cuts = nuisances.thresholds
    place = np.unique(
        np.searchsorted(cuts, np.quantile(sample.outcome[rows], np.arange(1, 16) / 16))
    )
    place = np.unique(np.minimum(np.r_[place, place[:1] - 1].clip(0), cuts.size - 1))
    if nuisances.censored is None:
        below = sample.outcome[rows] <= cuts[place, None]
    else:
        below = nuisances.censored.below[np.ix_(place, rows)]
    return np.asarray((below - nuisances.cdf[arm][np.ix_(place, rows)]).mean(0, dtype=float))


class _Arm:
    """A regression of one arm's residuals, to which columns are added one at a time."""

    def __init__(
        self, sample: Sample, rows: np.ndarray, h: np.ndarray, base: np.ndarray, gap: np.ndarray
    ):
        """`h` has the columns at `rows`, then the residual; `gap` has their imbalance."""
        base = base / base.sum()
        h = h - base @ h
        self.second, self.gap = (h.T * base) @ h, np.append(gap, 0)
        self.variance = np.diag(self.second).copy()
        self.size = effective_size(
            base, sample.people if sample.count is None else sample.count[rows]
        )
        self.cost, self.noise = np.ones(h.shape[1]), np.ones(h.shape[1])
        if sample.clustered:
            starts = np.flatnonzero(np.diff(sample.unit[rows], prepend=-1))
            mass, sums = np.add.reduceat(base, starts), np.add.reduceat(h * base[:, None], starts)
            # A column that is constant within clusters uses up a whole cluster.
            between = (sums**2 / mass[:, None]).sum(0) / (self.variance + 1e-12)
            self.cost = np.maximum(between * self.size / effective_size(mass), 1)
            self.noise = 1 + (self.cost - 1) * (self.cost[-1] - 1) / max(
                self.size / effective_size(mass) - 1, 1
            )
        self.load, self.used = 0.0, np.zeros(h.shape[1] - 1, bool)

    def has_room(self, columns: np.ndarray) -> bool:
        return bool(self.load + self.cost[columns].sum() / self.size <= _LOAD)

    def add(self, columns: np.ndarray) -> None:
        """Balance these too, which takes them out of all the others."""
        self.load += self.cost[columns].sum() / self.size
        self.used[columns] = True
        own = self.second[np.ix_(columns, columns)] + np.diag(self.cost[columns] / self.size)
        slopes = np.linalg.solve(own, self.second[columns])
        self.gap = self.gap - self.gap[columns] @ slopes
        self.second = self.second - self.second[:, columns] @ slopes

    def evidence(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's t statistic, and the shift that its imbalance causes, in residual SDs."""
        own, left = (
            np.diag(self.second)[:-1] + self.cost[:-1] / self.size,
            max(self.second[-1, -1], 1e-12),
        )
        slope = self.second[-1, :-1] / own / np.sqrt(left)
        t = slope * np.sqrt(own * self.size * max(1 - self.load, 0.1) / self.noise[:-1])
        return t, slope * self.gap[:-1]


def _some(weight: np.ndarray, key: int) -> np.ndarray:
    """The rows with weight, or a random set of them."""
    rows = np.flatnonzero(weight)
    if rows.size <= _MOST_ROWS:
        return rows
    return np.sort(random.generator((key,)).choice(rows, _MOST_ROWS, replace=False))


def _regressions(
    sample: Sample, nuisances: Nuisances, weights: Weights, terms: np.ndarray
) -> list[_Arm]:
    def columns(rows: np.ndarray | slice) -> np.ndarray:
        return np.concatenate([sample.x[rows], balance.products(sample.x[rows], terms)], 1)

    shares = np.r_[
        weights.level[None], weights.arms / (weights.arms.sum(1, keepdims=True) + 1e-300)
    ]
    means = balance.sum_chunks(
        lambda rows: (shares[:, rows].astype(np.float32) @ columns(rows)).astype(float), sample
    )
    arms = []
    for arm, weight in enumerate(weights.arms):
        own = sample.weight * sample.arms[arm] * (1 if sample.member is None else sample.member)
        rows = _some(own, arm)
        h = np.column_stack([columns(rows), _rank_residuals(sample, nuisances, arm, rows)])
        base = balance.regression_weights(own, np.abs(weight))[rows]
        arms.append(_Arm(sample, rows, h, base, means[0] - means[1 + arm]))
    return arms


def _standard_error(sample: Sample, weights: Weights) -> float:
    """Of an effect, in residual SDs."""
    return float(np.sqrt((1 / effective_size(weights.arms, sample.people)).sum()))


def choose_basis(sample: Sample, nuisances: Nuisances, weights: Weights) -> Basis:
    """The basis for these unbalanced weights."""
    width, terms = sample.x.shape[1], candidates(sample.x)
    arms, se = _regressions(sample, nuisances, weights, terms), _standard_error(sample, weights)
    squared, fitted = width + np.flatnonzero((terms[:, 0] == terms[:, 1]) & (terms[:, 2] < 0)), []
    for arm in arms:
        arm.add(np.arange(width))
        if squared.size and arm.has_room(squared):
            arm.add(squared)
        extra = FITTED_LEVELS.size * arm.cost[:width].max()
        fitted.append(arm.load + extra / arm.size <= _LOAD and sample.x.any())
    sure = 2 * np.log(len(terms) + 1) + 4
    for _ in range(_MOST_ADDED):
        t, shift = (np.array(part) for part in zip(*(arm.evidence() for arm in arms), strict=True))
        # Evidence that a term matters may earn it a little more than the usual room.
        able = np.array([~a.used & (a.load + a.cost[:-1] / a.size <= 2 * _LOAD) for a in arms])
        evidence, moved = ((t * able) ** 2).sum(0), np.abs(shift * able).sum(0) / se
        wanted = (evidence > sure) | ((evidence > 6) & (moved > _WORTH))
        if not wanted.any():
            break
        column = np.argmax(evidence * wanted)
        for arm in (a for a, can in zip(arms, able, strict=True) if can[column]):
            arm.add(np.array([column]))
    kept = np.flatnonzero(arms[0].used | arms[1].used)
    penalty = [
        np.r_[
            0,
            np.where(arm.used, arm.cost[:-1] * balance.crowding(arm.used.sum(), arm.load), np.inf)[
                kept
            ],
            np.full(FITTED_LEVELS.size, arm.cost[:width].max() if has_fitted else np.inf),
        ]
        for arm, has_fitted in zip(arms, fitted, strict=True)
    ]
    return Basis(terms[kept[width:] - width], np.array(penalty))


def leftover(sample: Sample, nuisances: Nuisances, weights: Weights) -> Leftover:
    """What the final weights leave: among terms that clearly predict the residuals, the worst."""
    width, terms = sample.x.shape[1], candidates(sample.x)
    if not sample.x.any():
        return Leftover()
    arms = _regressions(sample, nuisances, weights, terms)
    t, shift = (np.array(part) for part in zip(*(arm.evidence() for arm in arms), strict=True))
    clear = (t**2).sum(0) > 2 * np.log(t.shape[1]) + 6
    moved = clear * np.abs(shift[1] - shift[0]) / _standard_error(sample, weights)
    worst = int(moved.argmax())
    columns = (worst,) if worst < width else tuple(int(k) for k in terms[worst - width] if k >= 0)
    return Leftover(columns, float(moved[worst]))
