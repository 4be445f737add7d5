"""Which terms to balance, and what imbalance is left in the others.

A term that predicts the outcome model's residuals biases a result in proportion to its
imbalance. Squares are balanced whenever an arm has room. Other candidates are added one
at a time, for as long as the residuals call for them.
"""

from typing import Any, NamedTuple

import numpy as np

from ...data.sample import Sample
from ...nuisance.crossfit import Nuisances
from ...nuisance.terms import factors
from ...runtime.arrays import (
    Array,
    dense_codes,
    known,
    linalg,
    matmul,
    namespace,
    segment_sum,
    set_at,
)
from ...runtime.blocks import block_size, selected, with_weight
from ...runtime.control import loop
from . import balance
from .balance import FITTED, Basis
from .candidates import Pool
from .populations import Weights, effective_size
from .residuals import cdf_residuals

_LOAD = 0.2  # The share of an arm's effective rows that its basis may use up.
_MOST_ROWS, _MOST_ADDED = 40_000, 30
_WORTH = 0.25  # In standard errors: the least shift for which a doubtful term is added.


class Leftover(NamedTuple):
    """The term whose imbalance moves the result furthest, and by how many standard errors.

    Attributes:
        term: see `factors`.
    """

    term: Array
    shift: Array


class _Arm(NamedTuple):
    """A regression of one arm's residuals, to which columns are added one at a time.

    Attributes:
        second: the second moments that are left of the columns, and last of the residual.
        gap: each column's imbalance.
        size: the arm's effective rows.
        cost: how many of those each column uses up; `load` is the share used so far.
        noise: the design effect on each column's slope.
    """

    second: Array
    gap: Array
    size: Array
    cost: Array
    noise: Array
    load: Array
    used: Array

    def add(self, columns: Array, wanted: Array) -> "_Arm":
        """Balance those that are `wanted` too, which takes them out of all the others."""
        xp, cost = namespace(self), self.cost[columns] / self.size
        across = self.second[columns] * wanted[:, None]
        own = across[:, columns] * wanted + xp.diag(cost)
        slopes = across / own if columns.size == 1 else linalg("solve", own, across)
        return self._replace(
            second=self.second - matmul(across.T, slopes),
            gap=self.gap - matmul(self.gap[columns], slopes),
            load=self.load + (cost * wanted).sum(),
            used=set_at(self.used.copy(), columns, self.used[columns] | wanted),
        )

    def evidence(self) -> Array:
        """Each column's t statistic, and the shift that its imbalance causes, in residual SDs."""
        xp = namespace(self)
        own = xp.diag(self.second)[:-1] + self.cost[:-1] / self.size
        slope = self.second[-1, :-1] / own / xp.sqrt(self.second[-1, -1].clip(1e-12))
        t = slope * xp.sqrt(own * self.size * xp.maximum(1 - self.load, 0.1) / self.noise[:-1])
        return xp.stack([t, slope * self.gap[:-1]])


def _start(sample: Sample, rows: Any, h: Array, base: Array, gap: Array) -> _Arm:
    """`h` has the columns at `rows`, then the residual; `gap` has their imbalance."""
    xp, base = namespace(h), base / (base.sum() + 1e-30)
    h = h - matmul(base, h)
    second, (cost, noise) = matmul(h.T * base, h), xp.ones((2, h.shape[1]))
    size = effective_size(base, 1.0 if sample.count is None else sample.count[rows])
    if sample.clustered:
        unit = dense_codes(sample.unit[rows])
        count = known(unit.max() + 1, sum(sample.units))
        mass, sums = (segment_sum(v, unit, count) for v in (base, h * base[:, None]))
        # A column that is constant within clusters uses up a whole cluster.
        between = (sums**2 / (mass[:, None] + 1e-30)).sum(0) / (xp.diag(second) + 1e-12)
        cost = xp.maximum(between * size / effective_size(mass), 1)
        noise = 1 + (cost - 1) * (cost[-1] - 1) / xp.maximum(size / effective_size(mass) - 1, 1)
    return _Arm(
        second, xp.append(gap, 0), size, cost, noise, xp.zeros(()), xp.zeros(gap.size, bool)
    )


def _regressions(sample: Sample, nuisances: Nuisances, weights: Weights, pool: Pool) -> list[_Arm]:
    xp, arms = namespace(sample), []

    def evaluate(rows: Any) -> Array:
        x = sample.x[rows]
        return xp.concatenate([x, balance.term_columns(x, pool.terms, pool.bins) * pool.real], 1)

    once = sample.size <= balance.rows_at_once(sample)
    columns = evaluate(slice(None)).__getitem__ if once else evaluate
    shares = weights.arms / (weights.arms.sum(1, keepdims=True) + 1e-30)
    shares = xp.concatenate([weights.level[None], shares], dtype=np.float32)
    means = balance.sum_chunks(
        lambda rows: matmul(shares[:, rows], columns(rows)).astype(float), sample
    )
    for arm, weight in enumerate(weights.arms):
        own = sample.weight * sample.arms[arm] * sample.in_subgroup
        rows = block_size(sample, with_weight(own, _MOST_ROWS), sample.parts[0])
        residuals = cdf_residuals(sample, nuisances, arm, rows, own[rows]).location
        h = xp.column_stack([columns(rows), residuals])
        base = balance.regression_weights(own, abs(weight))[rows]
        arms.append(_start(sample, rows, h, base, means[0] - means[1 + arm]))
    return arms


def _standard_error(sample: Sample, weights: Weights) -> Array:
    """Of an effect, in residual SDs."""
    return (1 / effective_size(weights.arms, sample.people)).sum() ** 0.5


def choose_basis(sample: Sample, nuisances: Nuisances, weights: Weights, pool: Pool) -> Basis:
    """The basis for these unbalanced weights."""
    xp, width = namespace(sample), sample.x.shape[1]
    se, sure, luck = (
        _standard_error(sample, weights),
        pool.chance + 4,
        xp.pad(pool.luck, (width, 0)),
    )
    squared, curved, arms, fitted = (
        width + np.arange(pool.squares),
        pool.real[: pool.squares],
        [],
        [],
    )
    for arm in _regressions(sample, nuisances, weights, pool):
        arm = arm.add(np.arange(width), np.ones(width, bool))
        room = arm.load + (arm.cost[squared] * curved).sum() / arm.size <= _LOAD
        arms.append(arm.add(squared, curved & room) if pool.squares else arm)
        cost = arm.cost[:width].max()
        room = arms[-1].load + FITTED * cost / arm.size <= _LOAD
        fitted.append(xp.full(FITTED, xp.where(room & sample.x.any(), cost, np.inf)))

    def add_the_best(state: tuple[list[_Arm], Array]) -> tuple[list[_Arm], Array]:
        arms, left = state
        t, shift = xp.stack([arm.evidence() for arm in arms], 1)
        # Evidence that a term matters may earn it a little more than the usual room.
        able = xp.stack([~a.used & (a.load + a.cost[:-1] / a.size <= 2 * _LOAD) for a in arms])
        evidence, moved = ((t * able) ** 2).sum(0) - luck, abs(shift * able).sum(0) / se
        wanted = (evidence > sure) | ((evidence > 6) & (moved > _WORTH))
        best = xp.argmax(evidence * wanted)[None]
        arms = [arm.add(best, (can & wanted)[best]) for arm, can in zip(arms, able, strict=True)]
        return arms, (left - 1) * wanted.any()

    arms = loop(lambda state: state[1] > 0, add_the_best, (arms, _MOST_ADDED))[0]
    kept = selected((arms[0].used | arms[1].used)[width:], pool.squares + _MOST_ADDED)
    penalties = []
    for arm, of_fitted in zip(arms, fitted, strict=True):
        ridge = xp.where(
            arm.used, arm.cost[:-1] * balance.crowding(arm.used.sum(), arm.load), np.inf
        )
        penalties.append(
            xp.concatenate([xp.zeros(1), ridge[:width], ridge[width + kept], of_fitted])
        )
    return Basis(pool.terms[kept], pool.bins, xp.stack(penalties))


def leftover(sample: Sample, nuisances: Nuisances, weights: Weights, pool: Pool) -> Leftover:
    """What the final weights leave: among terms that clearly predict the residuals, the worst."""
    xp, width = namespace(sample), sample.x.shape[1]
    t, shift = xp.stack(
        [arm.evidence() for arm in _regressions(sample, nuisances, weights, pool)], 1
    )
    clear = (t**2).sum(0) - xp.pad(pool.luck, (width, 0)) > pool.chance + 6
    moved = clear * abs(shift[1] - shift[0]) / _standard_error(sample, weights)
    alone = factors.tamed_products(np.arange(width))
    return Leftover(xp.concatenate([alone, pool.terms])[moved.argmax()], moved.max())
