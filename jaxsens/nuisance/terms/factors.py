"""Terms as arrays of integers, so that a trace can choose them.

A term is [FACTORS, 3]: each factor's column, shape and bin. A factor of shape `NONE` is 1.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array, constant, namespace, segment_sum, set_at, sort
from ...runtime.blocks import block_size, rows_like, selected
from ...runtime.control import each

BINS, FACTORS = 256, 4
# A hinge is zero below or above its bin's upper edge, and a step is 1 above it or up to it.
NONE, TAMED, VALUE, RANK, ABOVE, UP_TO, RISING, FALLING, RANK_RISING, RANK_FALLING = range(10)
_SCALE = constant([0, 0, 1, 2, 3, 3, 1, 1, 2, 2])  # Of `features`.
# Each shape's slope beyond its knot, and its least and greatest value.
_FORM = constant(
    [
        [1, 1, 1, 1, 2, -2, 1, -1, 1, -1],
        [1, -np.inf, -np.inf, -np.inf, 0, 0, 0, 0, 0, 0],
        [1, np.inf, np.inf, np.inf, 1, 1, np.inf, np.inf, np.inf, np.inf],
    ]
)
_FAR = 5.0  # In SDs. Products of values beyond it would extrapolate wildly.
_PLACING_ROWS = 1 << 14


class Bins(NamedTuple):
    """Each column, cut at its quantiles.

    Attributes:
        edges: [d, BINS], the greatest value in each bin; the last bin has no end.
        share: [d, BINS], of the rows.
    """

    edges: Array
    share: Array

    @property
    def middle(self) -> Array:
        """Each bin's mean rank, from 0 to 1."""
        return (self.share.cumsum(1) - self.share / 2).clip(1e-4, 1 - 1e-4)

    @property
    def scores(self) -> Array:
        """Normal scores of those, to within 0.01 by Tukey's lambda distribution."""
        middle = self.middle
        return 4.91 * (middle**0.14 - (1 - middle) ** 0.14)

    @property
    def knots(self) -> Array:
        """[scale, d, BINS]: where each bin ends, on the scales of `features`."""
        xp = namespace(self)
        codes = 0 * self.share + (np.arange(BINS, dtype=np.float32) + 0.5)
        return xp.stack([0 * codes, self.edges.clip(-_FAR, _FAR), self.scores, codes])

    def codes(self, x: Array) -> Array:
        """[d, n] from [n, d]."""
        xp = namespace(self, x)
        columns = xp.asarray(self.edges[:, :-1]), xp.asarray(x.T)
        return each(lambda own: xp.searchsorted(*own).astype(np.uint8), columns)

    def features(self, x: Array, codes: Array) -> Array:
        """[scale, d, n]: values with outliers tamed, values, normal scores, and bins."""
        xp, x = namespace(self, x), x.T
        scores = xp.take(self.scores, codes + BINS * np.arange(len(x), dtype=np.int32)[:, None])
        scales = [3 * xp.arcsinh(x / 3), x.clip(-_FAR, _FAR), scores, codes]
        return xp.stack(scales, dtype=np.float32)

    def values(self, x: Array, terms: Array, codes: Array = None) -> Array:
        """[k, n] from [n, d]. It looks at only the columns, and finds only the codes, it needs."""
        xp, column, shape = namespace(self, x, terms), terms[..., 0].ravel(), terms[..., 1].ravel()
        if not len(terms):
            return xp.zeros((0, len(x)), np.float32)
        own = column[:, None] == np.arange(x.shape[1])
        used = selected(own.any(0))
        bins, x = Bins(self.edges[used], self.share[used]), x[:, used]
        if codes is not None:
            codes = codes[used]
        else:
            codes = xp.zeros(x.T.shape, np.uint8)
            coded = selected(own[:, used].T @ (xp.take(_SCALE, shape) > 1))
            if coded.size:
                found = Bins(bins.edges[coded], bins.share[coded]).codes(x[:, coded])
                codes = set_at(codes, coded, found)
        place = (own[:, used] @ np.arange(used.size, dtype=np.int32)).reshape(-1, FACTORS, 1)
        terms = xp.concatenate([place, terms[..., 1:]], -1)
        return term_values(bins.features(x, codes), bins.knots, terms)


def histograms(codes: Array, values: Array) -> Array:
    """[k, BINS] sums of [k, n] values by their codes."""
    count = len(codes)
    flat = codes + BINS * np.arange(count, dtype=np.int32)[:, None]
    return segment_sum(values.ravel(), flat.ravel(), count * BINS).reshape(count, BINS)


def no_bins(width: int) -> Bins:
    """For terms that need none: those of tamed values."""
    return Bins(*np.zeros((2, width, BINS), np.float32))


def make_bins(x: Array, weight: Array) -> Bins:
    """From the rows that have weight. The others change nothing, in a trace too."""
    xp, size = namespace(x, weight), min(len(x), _PLACING_ROWS)
    count = (weight > 0).sum().clip(1, size)
    some = x[rows_like(weight, size, count)].T
    ordered = sort(xp.where(np.arange(size) < count, some, np.inf))
    edges = ordered[:, np.arange(BINS) * (count - 1) // (BINS - 1)]
    reached = each(lambda own: xp.searchsorted(*own, "right"), (ordered, edges))
    return Bins(edges, (xp.diff(reached, prepend=0) / count).astype(np.float32))


def factor_values(features: Array, knots: Array, factors: Array) -> Array:
    """[k, n] from [k, 3]."""
    xp, (column, shape, place) = namespace(features, factors), factors.T
    scale, (slope, low, high) = xp.asarray(_SCALE)[shape], xp.asarray(_FORM)[:, shape]
    knot = xp.where(shape >= ABOVE, xp.asarray(knots)[scale, column, place], 0)
    values = xp.asarray(features)[scale, column]
    values -= knot[:, None]
    values *= slope[:, None]
    return values.clip(low[:, None], high[:, None])


def term_values(features: Array, knots: Array, terms: Array) -> Array:
    """[k, n] from [k, FACTORS, 3]."""
    # A trace takes all factors at once. NumPy takes them in turn, and skips those that are 1.
    at_once = block_size((features, terms), 1, FACTORS)
    values = factor_values(features, knots, terms[:, :at_once].reshape(-1, 3))
    if at_once > 1:
        return values.reshape(len(terms), FACTORS, -1).prod(1)
    for slot in range(1, FACTORS):
        if (some := selected(terms[:, slot, 1] != NONE)).size:
            values[some] *= factor_values(features, knots, terms[some, slot])
    return values


def degree(terms: Array) -> Array:
    """How many factors each has; they come first."""
    return (terms[..., 1] != NONE).sum(-1)


def alone(column: Array, shape: Array, place: Array = 0) -> Array:
    """Terms of one factor."""
    xp = namespace(column, shape, place)
    factor = xp.stack(xp.broadcast_arrays(column, shape, place), -1).astype(np.int32)
    return xp.pad(factor[..., None, :], [(0, 0)] * (factor.ndim - 1) + [(0, FACTORS - 1), (0, 0)])


def times(first: Array, terms: Array) -> Array:
    """Terms of one factor, times terms that have room for it."""
    return namespace(first, terms).concatenate([first[..., :1, :], terms[..., :-1, :]], -2)


def tamed_products(*columns: Array) -> Array:
    """[k] terms from each factor's [k] columns, where -1 stands for none."""
    xp = namespace(columns)
    column = xp.stack([*columns, *[0 * columns[0] - 1] * (FACTORS - len(columns))], 1)
    return xp.stack([column.clip(0), TAMED * (column >= 0), 0 * column], -1).astype(np.int32)
