"""The CDF that a network corrects: a probit transformation model, monotone by construction."""

from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Array, cummax, matmul, namespace, normal_quantile, segment_sum, set_at
from ...runtime.blocks import in_chunks, with_weight
from ...runtime.control import each
from ..folds import Outcome
from .losses import HEAD, normal_cdf, probit_slopes, segment_lengths
from .regression import mean, ridge_with, spread
from .residual_tables import LocationScale, read_tables

_FAR = 6.0
_AVERAGED_ROWS = 1 << 16  # More would not improve a mean over rows enough to matter.


def own_arm(values: Array, treatment: Array) -> Array:
    return namespace(values).where(treatment[:, None] == 1, values[:, 1], values[:, 0])


def _normal_quantile(share: Array) -> Array:
    return normal_quantile(share).astype(np.float32)


def normal_scores(outcome: Outcome, weight: Array) -> tuple[Array, Array, Array]:
    """On the probit scale of each arm's own CDF: thresholds, each row's interval, its mean."""
    xp, places = namespace(weight), outcome.cuts.size + 1
    mass = segment_sum(weight.astype(float), outcome.treatment * places + outcome.rank, 2 * places)
    total = xp.cumsum(mass.reshape(2, places), axis=1)
    rows = xp.maximum(total[:, -1:], 1e-12)
    share = xp.pad(total / rows, ((0, 0), (1, 0)))
    scores = xp.clip(_normal_quantile(xp.clip(share, 0, 1)), -_FAR, _FAR)
    density = xp.exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5
    middle = (-xp.diff(density) / xp.maximum(xp.diff(share), 1e-9)).astype(np.float32)
    ends = scores[outcome.treatment[:, None], outcome.rank[:, None] + xp.arange(2)]
    edge = 0.5 / (rows + 1)
    thresholds = _normal_quantile(xp.clip(share[:, 1:-1], edge, 1 - edge))
    return thresholds, ends, xp.clip(middle, -_FAR, _FAR)[outcome.treatment, outcome.rank]


def linear_heads(x: Array, treatment: Array, score: Array, weight: Array) -> Array:
    """`make_heads` of a regression that the arms share, and each arm's departure from it."""
    xp, ridge = namespace(x), ridge_with(x, weight)
    shared, _ = ridge(score)
    arms = (treatment == xp.arange(2)[:, None]) * weight
    location = shared + each(lambda w: ridge_with(x, w)(score - shared)[0], arms)
    residual = score - xp.where(treatment == 1, location[1], location[0])
    size = xp.sqrt(each(lambda w: mean(residual**2, w), arms) + 1e-3)
    scale = size[:, None] * spread(ridge, residual / size[treatment], weight)
    return make_heads(location, scale)


def make_heads(location: Array, scale: Array) -> Array:
    """[n, 2, 2], heads without their bends, from [2, n] values."""
    xp = namespace(location)
    return xp.stack([location.T, xp.log(scale.T)], axis=-1)


def with_bends(heads: Array) -> Array:
    """Whole heads, whose bends are zero."""
    return namespace(heads).pad(heads, [(0, 0)] * (heads.ndim - 1) + [(0, HEAD - 2)])


def averaged(weight: Array) -> Array:
    """The weights of only as many rows as a mean over them needs."""
    xp, rows = namespace(weight), with_weight(weight, _AVERAGED_ROWS)
    return set_at(xp.zeros_like(weight), rows, weight[rows])


def _at_scores(head: Array, scores: Array) -> Array:
    """The CDFs [rows, k] of these heads at the same k scores."""
    slopes, offset = probit_slopes(head)
    return normal_cdf(matmul(slopes, segment_lengths(scores).T) - offset[:, None])


def match_marginals(heads: Array, scores: Array, treatment: Array, weight: Array) -> Array:
    """Move the thresholds' scores so that each arm's mean prediction is its observed CDF."""
    xp, rows = namespace(heads), with_weight(weight)
    points, treatment = xp.linspace(-5, 5, 41, dtype=heads.dtype), treatment[rows]
    below = _at_scores(own_arm(heads[rows], treatment), points)

    def one_arm(arm: Array) -> Array:
        share = mean(below, (treatment == arm) * weight[rows])
        implied = cummax(_normal_quantile(xp.clip(share, 1e-6, 1 - 1e-6))) + 1e-4 * points
        return xp.interp(scores[arm], implied, points).astype(heads.dtype)

    return cummax(each(one_arm, xp.arange(2)))


class Mixture(NamedTuple):
    """One fold's CDF: this model, with a `share` of a location-scale one."""

    heads: Array
    scores: Array
    linear: LocationScale
    table: Array
    share: Array

    def _errors(self, outcome: Outcome, rows: Any) -> tuple[Array, Array]:
        """[row, 12 thresholds]: this model's residuals, and how far the other is from it."""
        xp, arm = namespace(self), outcome.treatment[rows]
        some = (2 * np.arange(12) + 1) * outcome.cuts.size // 24
        both = [_at_scores(self.heads[rows, a], self.scores[a, some]) for a in (0, 1)]
        ours = own_arm(xp.stack(both, 1), arm)
        location, scale = (own_arm(part[rows, :, None], arm) for part in self.linear)
        theirs = read_tables(self.table, arm[:, None], (outcome.cuts[some] - location) / scale)
        return (outcome.rank[rows, None] <= some) - ours, theirs - ours

    def with_best_share(self, outcome: Outcome, weight: Array) -> "Mixture":
        """With the share that has the least squared error on these rows."""
        xp, rows = namespace(self), with_weight(weight)
        (miss, gap), weight = self._errors(outcome, rows), weight[rows]
        # A few rows' worth of pull towards an even mix steadies a small holdout.
        total = mean(xp.stack([gap * miss, gap * gap], 1).mean(-1), weight)
        pull = 0.1 / (weight.sum() + 1)
        return self._replace(share=xp.clip((total[0] + pull / 2) / (total[1] + pull), 0, 1))

    def brier(self, outcome: Outcome, rows: Array) -> Array:
        def some(run: slice) -> Array:
            miss, gap = self._errors(outcome, rows[run])
            return ((miss - self.share * gap) ** 2).mean(1)

        return in_chunks(some, rows.size, _AVERAGED_ROWS)


def cdfs(heads: Array, scores: Array, fold: Array) -> Array:
    """[arm, Y, rows] from [rows, arm, head] and each fold's [arm, Y] scores."""
    xp, (folds, arms, count) = namespace(heads), scores.shape
    slopes, offset = probit_slopes(heads.swapaxes(0, 1))
    # With zeros for the other folds' segments, one product serves all rows.
    own = slopes.swapaxes(1, 2)[:, None] * (fold == xp.arange(folds)[:, None, None])
    lengths = segment_lengths(scores).transpose(1, 2, 0, 3).reshape(arms, count, -1)
    return normal_cdf(matmul(lengths, own.reshape(arms, -1, fold.size)) - offset[:, None])
