"""Rounds of proposing terms, choosing among them and fitting again.

A term stays only while it explains more than the best of its kind would by chance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Array, matmul, namespace
from ...runtime.blocks import padded, selected
from ...runtime.control import loop, replaced_if
from . import factors
from .least_squares import Fitted, Problem, Solution
from .proposals import Dictionary, Proposals, Residuals, constant_parent, propose, screen

_SETTLED, _CONVERGED = 0.2, 0.03  # Newton steps, on the predictor's scale.
_MATERIAL = 0.004  # The χ² for each row that a round must gain to earn another.
_MOST_PASSES = 40

# From predictors to means and variances; None for least squares.
Moments = Callable[[Array], tuple[Array, Array]] | None


class Effort(NamedTuple):
    """The most terms, and how many pairs each round proposes."""

    terms: int
    pairs: int

    @classmethod
    def of(cls, rows: int, width: int) -> "Effort":
        return cls(min(max(rows // 320 * 8, 16), 64), 12 if rows >= 2000 and width > 16 else 6)


def no_terms(width: int, effort: Effort) -> Fitted:
    terms = np.zeros((effort.terms, factors.FACTORS, 3), np.int32)
    zeros = np.zeros(effort.terms, np.float32)
    return Fitted(terms, zeros + np.inf, zeros, np.zeros(width, np.float32), zeros[0], zeros[0])


def _full(fitted: Fitted, effort: Effort) -> Fitted:
    return fitted._replace(
        terms=padded(fitted.terms, effort.terms),
        cost=padded(fitted.cost, effort.terms, fill=np.inf),
        coefficients=padded(fitted.coefficients, effort.terms),
    )


def _parents(book: Dictionary, own: Proposals) -> Proposals:
    """A constant, each term, and each product without its oldest factor, which may be replaced."""
    xp, degree, live = namespace(own), factors.degree(own.terms), namespace(own).isfinite(own.cost)
    shorter = own.terms * (np.arange(factors.FACTORS) < degree[:, None] - 1)[..., None]
    some = selected(live & (degree > 1))
    able = xp.concatenate([live & (degree < factors.FACTORS), (live & (degree > 1))[some]])
    cost, first = 2 * xp.log(able.sum(dtype=np.float32) + 1), constant_parent(book)
    return Proposals(
        xp.concatenate([first.terms, own.terms, shorter[some]]),
        xp.concatenate([first.values, own.values, book.values(shorter[some])]),
        xp.concatenate([first.cost, xp.where(able, cost, np.inf)]),
    )


def _take(proposals: Proposals, places: Array) -> Proposals:
    return Proposals(*(part[places] for part in proposals))


def _grow(
    book: Dictionary, problem: Problem, own: Proposals, at: Solution, effort: Effort
) -> tuple[Proposals, Array]:
    """One round's terms, and the χ² that they gain."""
    xp, slope = namespace(book, own), problem.curvature * (problem.response - at.predictor)
    noise = (slope**2 / (problem.weight + 1e-30) + at.dispersion * problem.curvature) / 2
    parents, residuals = _parents(book, own), Residuals(slope, problem.curvature, noise)
    new = propose(book, parents, residuals, effort.pairs, screen(book, parents.values, residuals))
    new = _take(new, selected(xp.isfinite(new.cost)))
    pool = Proposals(*(xp.concatenate(parts) for parts in zip(own, new, strict=True)))
    if not pool.cost.size:
        return own, xp.float32(0)
    kept, gain = problem.choose(pool, own.cost.size, at, effort.terms)
    pool = pool._replace(cost=xp.where(kept, pool.cost, np.inf))
    return _take(pool, selected(kept, effort.terms)), gain


class _Search(NamedTuple):
    own: Proposals
    fitted: Fitted
    predictor: Array
    rounds: Array
    passes: Array


def search(
    book: Dictionary,
    x: Array,
    y: Array,
    weight: Array,
    start: Fitted,
    effort: Effort,
    rounds: Any,
    moments: Moments = None,
    predictor: Array = None,
) -> Fitted:
    """Fit `y` on covariates `x` [d, n] and terms, beginning with those of `start`.

    With `moments` it is a generalised linear model with its canonical link, from `predictor`.
    """
    xp, y = namespace(book, y, weight), y.astype(np.float32)

    def newton_step(own: Proposals, predictor: Array) -> tuple[Problem, Solution, Array, Array]:
        if moments is None:
            problem = Problem(x, y, weight, weight, False)
            return problem, problem.solve(own), predictor, xp.float32(0)
        expected, variance = moments(predictor)
        curvature, step = weight * (variance + 1e-4), (y - expected) / (variance + 1e-4)
        problem = Problem(x, predictor + step, curvature, weight, True)
        change = (at := problem.solve(own)).predictor - predictor
        move = xp.sqrt(matmul(curvature, change**2) / (curvature.sum() + 1e-12))
        return problem, at, predictor + change.clip(-2, 2), move

    def one_pass(now: _Search) -> _Search:
        problem, at, predictor, move = newton_step(now.own, now.predictor)
        ready, same = (now.rounds > 0) & (move < _SETTLED), (now.own, xp.float32(0))
        own, gain = replaced_if(ready, lambda: _grow(book, problem, now.own, at, effort), same)
        rounds = xp.where(ready, (now.rounds - 1) * (gain > _MATERIAL * weight.sum()), now.rounds)
        going = (gain > 0) | (rounds > 0) | (move > _CONVERGED)
        return _Search(own, _full(at.fitted, effort), predictor, rounds, (now.passes - 1) * going)

    terms, cost = xp.asarray(start.terms), xp.asarray(start.cost)
    some = selected(xp.isfinite(cost))
    own = Proposals(terms[some], book.values(terms[some]), cost[some])
    predictor = 0 * y if predictor is None else predictor
    first = _Search(own, start, predictor, xp.int32(rounds), xp.int32(_MOST_PASSES))
    return loop(lambda now: now.passes > 0, one_pass, first).fitted
