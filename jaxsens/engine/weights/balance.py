"""The least change to an arm's weights that makes it match the population's means of a basis.

The change grows with the distance that a result extrapolates, and its limits grow with it.
It also amounts to a regression of the residuals on the basis, whose error is counted.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax

from ...data.sample import Sample
from ...nuisance.crossfit import Nuisances
from ...nuisance.learners.cdfs import at_rows
from ...nuisance.terms.factors import Bins
from ...runtime.arrays import Array, constant, linalg, matmul, namespace, segment_sum
from ...runtime.blocks import block_size, in_chunks
from .populations import by_unit, effective_size

_LEVELS = constant([0.25, 0.5, 0.75])
FITTED = _LEVELS.size + 1
_ROWS, _READ = 1 << 16, 1 << 13
_MOST_LEVERAGE = 0.9

# The basis at some rows, [rows, K]; its first column is 1.
Columns = Callable[[slice], Array]


class Basis(NamedTuple):
    """What is balanced: a constant, the covariates, terms in them, and the fitted CDF and mean.

    Attributes:
        terms: see `factors`; they refer to `bins`.
        penalty: [arm, K], the ridge on each column, in rows; infinite where it is left out.
    """

    terms: Array
    bins: Bins
    penalty: Array


def crowding(columns: Array, load: Array) -> Array:
    """A factor on the ridge, which rises once the columns use up much of the arm."""
    return 1 + columns * namespace(load).maximum(2 * load - 0.8, 0)


def term_columns(x: Array, terms: Array, bins: Bins) -> Array:
    """[n, k], on about the covariates' scale."""
    return bins.values(x, terms).T / 1.3


def fitted_columns(sample: Sample, nuisances: Nuisances, arm: int, weight: Array) -> Array:
    """[n, FITTED]: an arm's fitted CDF near its quartiles, where envelopes bend, and its mean."""
    xp, thresholds, count = namespace(weight), nuisances.thresholds, nuisances.thresholds.size
    last = (thresholds < thresholds[-1]).sum() - 1  # Before the CDF is 1.
    mass = segment_sum(weight, xp.searchsorted(thresholds, sample.outcome), count + 1)
    place = xp.searchsorted(xp.cumsum(mass), _LEVELS * mass.sum())
    share, values = mass / (mass.sum() + 1e-30), xp.append(thresholds, thresholds[-1])
    spread = xp.sqrt(matmul(share, (values - matmul(share, values)) ** 2))
    # An arm with one value has no mean to balance.
    widths = xp.where(spread > 1e-6 * (values[-1] - values[0]), xp.diff(values) / spread, 0)

    def read(rows: slice) -> Array:
        cdf = at_rows(nuisances.cdf, arm, slice(None), rows)
        return 4 * cdf[xp.minimum(place, last).clip(0)].T - 2, matmul(widths.astype(cdf.dtype), cdf)

    quartiles, mean = in_chunks(
        read, sample.size, block_size(sample, _READ, sample.size), threads=True
    )
    mean = 3 * xp.arcsinh((matmul(weight, mean) / (mass.sum() + 1e-30) - mean) / 3)
    return xp.column_stack([quartiles, mean.astype(quartiles.dtype)])


def basis_columns(sample: Sample, basis: Basis, fitted: list[Array]) -> list[Columns]:
    """Each arm's. The terms are worked out once, if all rows come at once."""

    def terms(rows: slice) -> Array:
        return term_columns(sample.x[rows], basis.terms, basis.bins)

    whole = terms(slice(None)) if sample.size <= rows_at_once(sample) else None

    def columns(arm: int, rows: slice) -> Array:
        xp, x = namespace(sample), sample.x[rows]
        parts = [x[:, :1] * 0 + 1, x, terms(rows) if whole is None else whole, fitted[arm][rows]]
        return xp.concatenate(parts, 1, dtype=float) * xp.isfinite(basis.penalty[arm])

    return [partial(columns, arm) for arm in (0, 1)]


def sum_chunks(function: Callable[[slice], Array], sample: Sample) -> Array:
    """The sum of `function` over runs of rows, so that the whole basis is never held."""
    starts = range(0, sample.size, rows_at_once(sample))
    total = function(slice(0, starts.step))
    for start in starts[1:]:
        part = function(slice(start, start + starts.step))
        total = jax.tree.map(operator.add, total, part)
    return total


def rows_at_once(sample: Sample) -> int:
    return block_size(sample, _ROWS, sample.size)


class Balanced(NamedTuple):
    """One set of balanced weights.

    Attributes:
        base: the regression's weights, which sum to 1.
        inverse: of its penalised second moments, [K, K].
        means: the population's, [K].
        doubt: the variance, per unit of the residuals', from what the ridge left unbalanced.
    """

    weight: Array
    base: Array
    inverse: Array
    means: Array
    doubt: Array


def regression_weights(own: Array, weight: Array) -> Array:
    """Half by sampling weight, which is efficient, and half by nearness to the population."""
    return (own / (own.sum() + 1e-30) + weight / (weight.sum() + 1e-30)) / 2


def balance(
    sample: Sample, columns: Columns, penalty: Array, own: Array, weight: Array, level: Array
) -> Balanced:
    """Balance `weight`, which lies on the rows whose sampling weights are `own`."""
    xp, base = namespace(weight), regression_weights(own, weight)
    ridge = xp.where(xp.isfinite(penalty), penalty, 1)

    def moments(rows: slice) -> Array:
        h = columns(rows)
        return matmul(h.T * base[rows], h), matmul(level[rows], h), matmul(weight[rows], h)

    second, means, reached = sum_chunks(moments, sample)
    scaled = ridge / xp.maximum(effective_size(own, sample.people), 1) + 1e-10
    inverse = linalg("inv", second + xp.diag(scaled))
    slopes = matmul(inverse, means - reached)
    change = in_chunks(
        lambda rows: matmul(columns(rows), slopes), sample.size, rows_at_once(sample)
    )
    doubt = ((scaled * slopes)[1:] ** 2 / ridge[1:]).sum()
    return Balanced(weight + base * change, base, inverse, means, doubt)


def leverage(sample: Sample, columns: Columns, fit: Balanced) -> Array:
    """Each row's unit's: the share of its own error that the regression absorbs."""

    def quadratic(sums: Array, mass: Array) -> Array:
        found = (matmul(sums, fit.inverse) * sums).sum(1) / (mass + 1e-30)
        return namespace(found).minimum(found, _MOST_LEVERAGE)

    def weighted(rows: slice) -> Array:
        return columns(rows) * fit.base[rows, None]

    if not sample.clustered:
        step = rows_at_once(sample)
        return in_chunks(lambda rows: quadratic(weighted(rows), fit.base[rows]), sample.size, step)
    unit, units = sample.pooled_unit, sum(sample.units)
    sums = sum_chunks(lambda rows: segment_sum(weighted(rows), unit[rows], units), sample)
    return quadratic(sums, by_unit(sample, fit.base))[unit]
