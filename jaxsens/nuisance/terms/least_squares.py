"""Weighted least squares on covariates, which share a ridge, and on terms, which have their own."""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array, linalg, matmul, namespace
from ...runtime.control import loop
from ..evidence import best_penalty
from .proposals import Proposals

_MARGIN = 5.0  # In χ², above what chance gives. It falls as terms are found.
_SLACK = 2.0  # A term leaves only when it is this far short, so that none comes and goes.
_PRIOR = 5.0  # The precision of a term's standardised coefficient, on the link's scale.
_USUAL_DISPERSION = 0.3  # Of a standardised outcome, for that prior.


class Fitted(NamedTuple):
    """A predictor: `intercept`, `slopes` on the covariates, and `coefficients` on `terms`.

    Attributes:
        cost: of each term; infinite where there is none.
        spent: the degrees of freedom, with those of the choice of terms.
    """

    terms: Array
    cost: Array
    coefficients: Array
    slopes: Array
    intercept: Array
    spent: Array


class Solution(NamedTuple):
    fitted: Fitted
    predictor: Array
    penalty: Array
    dispersion: Array


class Problem(NamedTuple):
    """A response, or a generalised linear model's working one, whose dispersion is then 1.

    Attributes:
        x: the covariates, [d, n].
        curvature: the regression's weights; `weight` has the rows' own.
    """

    x: Array
    response: Array
    curvature: Array
    weight: Array
    working: bool

    def _moments(self, values: Array) -> tuple[Array, Array, Array]:
        """Of [x, terms, response]: the means, the scaled departures from them, their products."""
        xp = namespace(self, values)
        columns = xp.concatenate([self.x, values, self.response[None]])
        means = matmul(columns, self.curvature) / (self.curvature.sum() + 1e-12)
        columns -= means[:, None]
        columns *= xp.sqrt(self.curvature)
        return means, columns, matmul(columns, columns.T)

    def _ridge(self, values: Array, second: Array) -> Array:
        """Each term's prior, and room for rounding."""
        variance = _USUAL_DISPERSION * second / (self.weight.sum() + 1e-12)
        if self.working:  # Its weights vanish where a term separates the classes.
            share = self.weight / (self.weight.sum() + 1e-12)
            variance = (matmul(values**2, share) - matmul(values, share) ** 2).clip(0)
        return _PRIOR * variance + 1e-4 * second + 1e-6

    def solve(self, own: Proposals) -> Solution:
        """With these terms, and the covariates' penalty that maximises the evidence."""
        xp, width = namespace(self, own), len(self.x)
        live, (means, _, gram) = xp.isfinite(own.cost), self._moments(own.values)
        block, rest = slice(width, -1), np.r_[:width, len(gram) - 1]
        ridge, rows = self._ridge(own.values, xp.diag(gram)[block]), gram[block] * live[:, None]
        through = linalg("solve", rows[:, block] * live + xp.diag(ridge), rows[:, rest])
        left = gram[rest][:, rest] - matmul(rows[:, rest].T, through)
        spectrum, axes = linalg("eigh", left[:-1, :-1])
        spectrum, moment = xp.maximum(spectrum, 0), matmul(left[-1, :-1], axes)
        count = live.sum(dtype=np.float32)
        free = xp.maximum(self.weight.sum() - 1 - count, 1)
        penalty, error = best_penalty(
            spectrum, moment, left[-1, -1], None if self.working else free
        )
        slopes = matmul(axes, moment / (spectrum + penalty))
        coefficients = through[:, -1] - matmul(through[:, :-1], slopes)
        intercept = means[-1] - matmul(means[:-1], xp.concatenate([slopes, coefficients]))
        spent = 1 + (spectrum / (spectrum + penalty)).sum() + 3 * count
        return Solution(
            Fitted(own.terms, own.cost, coefficients, slopes, intercept, spent),
            intercept + matmul(slopes, self.x) + matmul(coefficients, own.values),
            penalty,
            xp.float32(1) if self.working else error / free,
        )

    def choose(self, pool: Proposals, old: int, at: Solution, most: int) -> tuple[Array, Array]:
        """Which of the pool to keep, from its first `old` on; and the χ² that this gains."""
        xp, width = namespace(self, pool), len(self.x)
        real, (_, columns, gram) = xp.isfinite(pool.cost), self._moments(pool.values)
        second, place = xp.diag(gram)[width:-1], np.arange(real.size + 1)
        # A term that rests on a few large residuals has less evidence than least squares thinks.
        squared = self.curvature * (self.response - at.predictor) ** 2 / (self.weight + 1e-30)
        columns *= columns
        noise = xp.maximum(matmul(columns[width:-1], squared) / (second + 1e-12), at.dispersion)
        ridge, kept = self._ridge(pool.values, second), real & (place[:-1] < old)
        gram = gram + xp.diag(xp.concatenate([xp.full(width, at.penalty), ridge, ridge[:1] * 0]))
        start = _swept(gram, xp.concatenate([xp.ones(width, bool), kept[:old]]), width)
        # Of two that are the same but for rounding, the cheaper wins.
        noise = noise * (1 + 1e-3 * xp.where(real, pool.cost, 0))

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            swept, kept, left = state
            pivots = xp.abs(xp.diag(swept)[:-1]) + 1e-30
            margin = _MARGIN - 2 * xp.log(1 + kept.sum(dtype=np.float32))
            worth = swept[-1, :-1] ** 2 / pivots / noise - pool.cost - margin
            able = (kept.sum() < most) & (pivots > 3 * ridge) & ~kept
            gain = xp.where(kept & (worth < -_SLACK), 1e6 * -worth, xp.where(able, worth, -1))
            best = xp.argmax(gain)
            own, useful = (place == best).astype(np.float32), gain[best] > 0
            row, sign = swept[best], 1 - 2 * kept[best].astype(np.float32)
            edge, other = row * (1 - own) - sign * own, 1 - own * useful
            change = xp.where(useful, edge / row[best], 0)[:, None] * edge
            return (
                swept * other * other[:, None] - change,
                kept ^ (other[:-1] == 0),
                (left - 1) * useful,
            )

        swept, kept, _ = loop(lambda state: state[2] > 0, step, (start, kept, xp.int32(most)))
        return kept, abs(start[-1, -1] - swept[-1, -1]) / at.dispersion


def _swept(gram: Array, inside: Array, skipped: int) -> Array:
    """Goodnight's sweep on the leading columns that are `inside`, less the first `skipped`.

    A column's entry in the last row, squared and over its diagonal, is then what the sum of
    squares changes by if it enters or leaves.
    """
    xp, count = namespace(gram, inside), inside.size
    across, outside = gram[:count] * inside[:, None], ~xp.pad(inside, (0, len(gram) - count))
    inverse = linalg("inv", across[:, :count] * inside + xp.diag(1 - inside.astype(np.float32)))
    edge = across * outside - np.eye(count, len(gram), dtype=np.float32) * inside[:, None]
    edge, rest = edge[:, skipped:], (gram * outside * outside[:, None])[skipped:, skipped:]
    return rest - matmul(edge.T, matmul(inverse, edge))
