"""The terms that balancing may choose from. Residuals pick them, so the columns' order does not."""

from typing import Any, NamedTuple

import numpy as np

from ...data.sample import Sample
from ...nuisance.crossfit import Nuisances
from ...nuisance.folds import effective
from ...nuisance.terms import factors, proposals
from ...nuisance.terms.factors import Bins, tamed_products
from ...nuisance.terms.stepwise import Effort
from ...runtime.arrays import Array, greatest, matmul, namespace
from ...runtime.blocks import scattered, selected
from ...runtime.control import each
from .residuals import cdf_residuals

_MOST_ROWS, _MOST_VALUES = 40_000, 1 << 22
_MOST_SQUARED, _MOST_CUBED, _MOST_CROSSED = 100, 20, 28
_OF_A_KNOT = 5.0  # The χ² that choosing one gains by chance.


class Pool(NamedTuple):
    """Squares come first; then cubes, products, and each arm's steps, ranks and hinges.

    Attributes:
        real: whether the term adds anything, which the square of an indicator does not.
        luck: the χ² that the term has from the choice of its knot.
        chance: the χ² that the best of all that were looked at has by chance.
        curved: which covariates have more than two values.
        squares: how many come first.
    """

    terms: Array
    bins: Bins
    real: Array
    luck: Array
    chance: Array
    curved: Array
    squares: int


def make_pool(sample: Sample, nuisances: Nuisances) -> Pool:
    xp, width = namespace(sample), sample.x.shape[1]
    own = (sample.weight * sample.in_subgroup * sample.arms)[:, : sample.n_source]
    rows = scattered(own.sum(0), min(_MOST_ROWS, max(_MOST_VALUES // width, 4000)))
    x, own, people = sample.x[rows], own[:, rows], (0 * sample.weight + sample.people)[rows]
    bins = factors.make_bins(x, own.sum(0))
    book = proposals.make_dictionary(bins, x, bins.codes(x))
    found = [cdf_residuals(sample, nuisances, arm, rows, own[arm]).location for arm in (0, 1)]
    count = min(Effort.of(sample.n_source, width).pairs, width * (width + 1) // 2)

    def one_arm(arm: tuple[Array, Array]) -> tuple[Any, ...]:
        weight = effective(arm[0], people).astype(np.float32)
        share = weight / (weight.sum() + 1e-30)
        residual = (arm[1] - matmul(share, arm[1])).astype(np.float32)
        noise = weight * (residual**2 + matmul(share, residual**2)) / 2
        residuals, parent = (
            proposals.Residuals(weight * residual, weight, noise),
            proposals.constant_parent(book),
        )
        chi2 = proposals.screen(book, parent.values, residuals)
        new = proposals.propose(book, parent, residuals, count, chi2)
        return chi2, new.terms, xp.isfinite(new.cost)

    chi2, proposed, useful = each(one_arm, (own, xp.stack(found)))
    alone, together = chi2.sum(0)[0], chi2.sum(0)[1:]
    varied, curved = book.kinds > 0, book.kinds > 1
    squared = greatest(xp.where(curved, alone, -1), _MOST_SQUARED)
    cubed = squared[:_MOST_CUBED]
    paired = xp.triu(varied[:, None] & varied, 1).ravel()
    crossed = greatest(
        xp.where(paired, (together + together.T).ravel(), -1),
        min(_MOST_CROSSED, max(width * (width - 1) // 2, 1)),
    )
    proposed = proposed.reshape(-1, factors.FACTORS, 3)
    terms = xp.concatenate([
        tamed_products(squared, squared),
        tamed_products(cubed, cubed, cubed),
        tamed_products(crossed // width, crossed % width),
        proposed,
    ])  # fmt: skip
    # The covariates themselves are balanced anyway.
    column, shape, _ = proposed[:, 0].T
    new = (factors.degree(proposed) > 1) | (curved[column] & (shape != factors.VALUE))
    real = xp.concatenate([curved[squared], curved[cubed], paired[crossed], useful.ravel() & new])
    luck = _OF_A_KNOT * (curved[terms[:, 0, 0]] & (terms[:, 0, 1] >= factors.ABOVE))
    looked_at = paired.sum() + 2 * curved.sum() * (1 + varied.sum())
    kept = selected(real)
    return Pool(
        terms[kept], bins, real[kept], luck[kept], 2 * xp.log(looked_at + 1), curved,
        selected(curved[squared]).size,
    )  # fmt: skip
