"""Which new terms some residuals call for.

Matrix products screen every pair of a parent term and a column, and every pair of columns.
Histograms then place a step and a hinge for the few pairs that lead.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array, argsort, constant, greatest, matmul, namespace
from . import factors
from .factors import BINS, RANK, VALUE, Bins

_DEGREE = 4  # Of the polynomials in a column's ranks that screen it.
_SHAPES = constant(np.arange(VALUE, factors.RANK_FALLING + 1))
_KNOT_OF = constant([0, 0, 0, 0, 1, 1, 2, 2])  # The step's, or a hinge's on either scale.
_IS_STEP = constant([0, 0, 1, 1, 0, 0, 0, 0])
# Simpler shapes cost less, in χ², which also settles ties.
_EXTRA = constant([0, 1, 6, 6.1, 5, 5.1, 5.5, 5.6])
VARIANTS = _SHAPES.size
_LEAST_ROWS = 3.0  # As a ridge, so that a knot keeps away from the ends.


class Dictionary(NamedTuple):
    """Some rows, ready to be searched.

    Attributes:
        codes, features, knots: see `Bins`.
        polynomials: [degree × d, n], orthonormal within each column.
        squares: [d, n], the mean of their squares.
        kinds: [d], how many polynomials a column has: 0 if it is constant, 1 for an indicator.
    """

    codes: Array
    features: Array
    knots: Array
    polynomials: Array
    squares: Array
    kinds: Array

    def values(self, terms: Array) -> Array:
        return factors.term_values(self.features, self.knots, terms)


def make_dictionary(bins: Bins, x: Array, codes: Array) -> Dictionary:
    xp, rank = namespace(bins, x), 2 * bins.middle - 1
    found = [xp.ones_like(rank)]
    for _ in range(_DEGREE):
        new = rank * found[-1]
        for old in found[-2:]:
            new = new - (new * old * bins.share).sum(1, keepdims=True) * old
        size = (new**2 * bins.share).sum(1, keepdims=True)
        found.append(xp.where(size > 1e-6, new / xp.sqrt(size + 1e-12), 0))
    tables = xp.stack(found[1:])
    flat = codes + BINS * np.arange(len(codes), dtype=np.int32)[:, None]
    polynomials = xp.take(tables.reshape(_DEGREE, -1), flat, 1).reshape(-1, len(x))
    kinds = (tables != 0).any(2).sum(0)
    squares = xp.take((tables**2).sum(0) / kinds[:, None].clip(1).astype(np.float32), flat)
    return Dictionary(codes, bins.features(x, codes), bins.knots, polynomials, squares, kinds)


class Residuals(NamedTuple):
    """By row, and weighted: the log likelihood's slope and curvature, and the slope's variance."""

    slope: Array
    curvature: Array
    noise: Array


class Proposals(NamedTuple):
    """Terms with their values, [k, n].

    Attributes:
        cost: the χ² that chance would give the best of their kind; infinite for padding.
    """

    terms: Array
    values: Array
    cost: Array


def screen(book: Dictionary, parents: Array, residuals: Residuals) -> Array:
    """[parent, column] χ² statistics; then those of the columns' own products, [d, d]."""
    xp, width = namespace(book), len(book.codes)
    moment = matmul(parents * residuals.slope, book.polynomials.T)
    # A column's polynomials share one variance, which is near enough to rank the pairs.
    variance = matmul(parents**2 * residuals.noise, book.squares.T)
    chi2 = moment.reshape(len(parents), _DEGREE, width) ** 2 / (variance[:, None] + 1e-6)
    ranks, squares = book.polynomials[:width], book.squares * xp.sqrt(residuals.noise)
    moment = matmul(ranks * residuals.slope, ranks.T)
    pairs = moment**2 / (matmul(squares, squares.T) + 1e-6)
    chi2 = xp.maximum(chi2[:, 0], chi2.sum(1) - 5)
    # Of two columns, the one that shows less alone is the parent, so their order does not matter.
    place = argsort(argsort(chi2[0], stable=True))
    return xp.concatenate([chi2, pairs * (place[:, None] < place)])


def _place_knots(book: Dictionary, column: Array, parent: Array, residuals: Residuals) -> Array:
    """[pair, 3]: the best bin for a step and for each scale's hinge, beside a line."""
    xp, codes = namespace(book), book.codes[column]
    slope = factors.histograms(codes, parent * residuals.slope)
    mass = factors.histograms(codes, parent**2 * residuals.curvature)
    ridge = _LEAST_ROWS * mass.sum(1, keepdims=True) / (residuals.curvature > 0).sum().clip(1)
    # A step is set beside a line in the ranks, so that no monotone change moves it.
    at = xp.stack([book.knots[k][column] for k in (2, 1, 2)])
    total = mass.sum(-1, keepdims=True) + 1e-12
    at = at - (at * mass).sum(-1, keepdims=True) / total
    spread = (at**2 * mass).sum(-1, keepdims=True) + 1e-12
    slope = slope - mass * slope.sum(-1, keepdims=True) / total
    slope = slope - mass * at * (slope * at).sum(-1, keepdims=True) / spread
    parts = xp.stack([slope, slope * at, mass + 0 * at, mass * at, mass * at**2])
    r0, r1, m0, m1, m2 = parts.sum(-1, keepdims=True) - parts.cumsum(-1)
    step = np.array([True, False, False])[:, None, None]
    moment, size = xp.where(step, r0, r1 - at * r0), xp.where(step, m0, m1 - at * m0)
    along, square = (
        xp.where(step, m1, m2 - at * m1),
        xp.where(step, m0, m2 - 2 * at * m1 + at**2 * m0),
    )
    left = xp.maximum(square - size**2 / total - along**2 / spread, 0) + ridge + 1e-12
    return xp.argmax((moment**2 / left) * (mass > 0), -1).T


def propose(
    book: Dictionary, parents: Proposals, residuals: Residuals, count: int, chi2: Array
) -> Proposals:
    """`count` × `VARIANTS` terms: a parent or a column, times each shape of another column.

    A parent's `cost` is what its children's adds for the choice of it. `chi2` is from `screen`.
    """
    xp, width = namespace(book), len(book.codes)
    choice = 2 * xp.log((book.kinds > 0).sum().clip(1)).astype(np.float32)
    # Of two columns, one may stand as a parent, an indicator as the step that it is.
    columns = factors.alone(xp.arange(width), xp.where(book.kinds == 1, factors.ABOVE, VALUE))
    terms = xp.concatenate([parents.terms, columns])
    cost = xp.concatenate([parents.cost, xp.full(width, choice)])
    gain = xp.where(book.kinds > 0, chi2 - cost[:, None].clip(max=1e9) / 2, -1e9)
    # One missing term shows in many pairs, so the best of each row and column go first.
    leads = 1.0 * (gain == gain.max(0)) + (gain == gain.max(1, keepdims=True))
    pair = greatest((gain * xp.where(gain > 0, 1 + leads, 1)).ravel(), count)
    parent, column = terms[pair // width], pair % width
    values = book.values(parent)
    place = _place_knots(book, column, values, residuals)[:, _KNOT_OF]
    curved = book.kinds[column, None] > 1
    new = factors.alone(column[:, None], _SHAPES, xp.where(curved & (_SHAPES > RANK), place, 0))
    own = factors.factor_values(book.features, book.knots, new[:, :, 0].reshape(-1, 3))
    extra = xp.where(curved, _EXTRA, np.float32(0.1) * _SHAPES)
    real = (curved | (_IS_STEP > 0)) & (gain.ravel()[pair, None] > 0)
    return Proposals(
        factors.times(new, parent[:, None].repeat(VARIANTS, 1)).reshape(-1, *terms.shape[1:]),
        (own.reshape(pair.size, VARIANTS, -1) * values[:, None]).reshape(own.shape),
        xp.where(real, cost[pair // width, None] + choice + extra, np.inf).ravel(),
    )


def constant_parent(book: Dictionary) -> Proposals:
    xp = namespace(book)
    terms = xp.zeros((1, factors.FACTORS, 3), np.int32)
    return Proposals(terms, xp.ones_like(book.polynomials[:1]), xp.zeros(1, np.float32))
