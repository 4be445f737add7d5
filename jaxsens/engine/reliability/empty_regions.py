"""Parts of the population where one arm is absent, which a smooth propensity would hide.

A region is a range of one covariate, or a corner of two; the fitted propensity counts as one.
It is judged against the people just around it, so a tail that only thins out is not one.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...data.sample import Sample
from ...runtime import random
from ...runtime.arrays import (
    Array,
    argsort,
    constant,
    count_below,
    cummax,
    namespace,
    segment_sum,
    sort,
    stack,
)
from ...runtime.control import each

_LEVELS = (0, 0.005, *np.arange(1, 40) / 40, 0.995)
_BINS = len(_LEVELS) + 1
# A range is its first bin and the one after its last. Corners are made of a few open ones.
_RANGES = constant(list(combinations(range(_BINS + 1), 2)))
_OPEN = constant(
    np.flatnonzero(
        ((_RANGES[:, 0] == 0) & (_RANGES[:, 1] % 4 == 2) & (_RANGES[:, 1] > 2))
        | ((_RANGES[:, 1] == _BINS) & (_RANGES[:, 0] % 4 == 2) & (_RANGES[:, 0] > 2))
    )
)
_WHOLE = _BINS - 1  # The range with every bin.
_SIDES = constant([[0, 1, 0], [0, 0, 1]])  # Which of two edges has moved out.
_MOST_ROWS, _MOST_VALUES, _CROSSED = 40_000, 1 << 21, 8
_SURROUNDINGS = 1.5  # On each side, as a multiple of the range's own people.
_BY_CHANCE = 9.0  # A log likelihood ratio that chance seldom gives in any range of one column.


class Region(NamedTuple):
    """The emptiest region of an arm.

    Attributes:
        columns: the two that bound it; the one after the covariates is the fitted propensity.
        ranges: [2, low or high], inclusive.
        rows: [n], who is in it.
        evidence: that the arm is absent there, as a multiple of what chance could give.
    """

    columns: Array
    ranges: Array
    rows: Array
    evidence: Array


class _Bins(NamedTuple):
    """Each column, cut at its quantiles.

    Attributes:
        code: [rows, column].
        below: [column, edge, kind], counts of the people who are control, treated, or anyone.
        ends: [first or stop, inside or with surroundings, column, range].
    """

    code: Array
    below: Array
    ends: Array


def _bin(features: Array, people: Array) -> _Bins:
    xp, some = namespace(features), features[:4096]
    cuts = sort(some.T).T[np.multiply(_LEVELS, len(some)).astype(int)]
    code = each(lambda k: xp.searchsorted(cuts[:, k], features[:, k]), xp.arange(cuts.shape[1])).T
    below = xp.pad(xp.cumsum(_histograms(code, _BINS, people), 1), ((0, 0), (1, 0), (0, 0)))
    total, (first, stop) = below[..., 2], _RANGES.T
    reach = _SURROUNDINGS * (total[:, stop] - total[:, first])
    wider = (
        xp.minimum(count_below(total[:, 1:], total[:, first] - reach), first),
        xp.maximum(count_below(total[:, :-1], total[:, stop] + reach), stop),
    )
    ends = [xp.stack([0 * w + own, w]) for own, w in zip((first, stop), wider, strict=True)]
    return _Bins(code, below, xp.stack(ends))


def _histograms(code: Array, size: int, people: Array) -> Array:
    """[column, size, kind] from codes [rows, column]."""
    xp, width = namespace(code), code.shape[1]
    slot = (code + size * np.arange(width)).ravel()
    sums = [segment_sum(xp.repeat(kind, width), slot, width * size) for kind in people.T]
    return xp.stack(sums, -1).reshape(width, size, -1)


def _log_likelihood(own: Array, people: Array) -> Array:
    xp, rest = namespace(own), people - own
    return sum(k * xp.log(k.clip(1e-9) / people.clip(1e-9)) for k in (own, rest.clip(0)))


def _evidence(counts: Array, arm: int) -> tuple[Array, Array]:
    """That the arm is absent, and its rate nearby, from the counts of `_candidates`.

    It must be so against either side, or a step in the propensity would pass for it.
    """
    xp, own, people = namespace(counts), counts[0, :, arm], counts[0, :, 2]
    near_own, near = counts[1:, :, arm] - own, counts[1:, :, 2] - people
    apart = _log_likelihood(own, people) + _log_likelihood(near_own, near)
    apart = apart - _log_likelihood(own + near_own, people + near)
    evidence, rate = (
        xp.where(near > 0.5, v, xp.inf).min(0) for v in (apart, near_own / near.clip(0.5))
    )
    most = xp.minimum(0.05 * rate * people, xp.maximum(0.01 * rate * people, 10))
    return xp.where((own < most) & (rate <= 1), evidence, 0), rate.clip(0, 1)


def _candidates(bins: _Bins, people: Array) -> tuple[Array, Array, Array]:
    """All regions' counts, columns [region, 2] and ranges [region, 2].

    Counts are [alone or with either side, region, kind].
    """
    xp, width = namespace(bins), len(bins.below)
    start, stop = (bins.below[np.arange(width)[:, None], end] for end in bins.ends)
    column, own = np.indices((width, len(_RANGES))).reshape(2, -1)
    counts = [(stop[_SIDES[0]] - start[_SIDES[1]]).reshape(3, -1, 3)]
    columns, ranges = [np.c_[column, column]], [np.c_[own, np.full(own.size, _WHOLE)]]
    # A corner with no one of an arm also thins it along both of its columns.
    part, whole = bins.below[:-1], people.sum(0).clip(1e-9)
    gap = part[..., :2] - part[..., 2:] * whole[:2] / whole[2]
    signal = (gap**2 / (part[..., 2:] * (1 - part[..., 2:] / whole[2]) + 1)).max((1, 2))
    pairs = np.array(list(combinations(range(min(width - 1, _CROSSED)), 2)), int).reshape(-1, 2)
    if pairs.size:
        first, second = argsort(-signal)[pairs.T]
        tables = _histograms(bins.code[:, first] * _BINS + bins.code[:, second], _BINS**2, people)
        tables = tables.reshape(-1, _BINS, _BINS, 3).cumsum(1).cumsum(2)
        tables = xp.pad(tables, ((0, 0), (1, 0), (1, 0), (0, 0)))
        pair, *sides = np.indices((len(pairs), _OPEN.size, _OPEN.size)).reshape(3, -1)
        columns.append(xp.stack([first[pair], second[pair]], 1))
        ranges.append(_OPEN[np.transpose(sides)])
        (a, b), (c, d) = (
            bins.ends[:, :, columns[1][:, k], ranges[1][:, k]][:, _SIDES[k]] for k in (0, 1)
        )
        counts.append(
            tables[pair, b, d] - tables[pair, a, d] - tables[pair, b, c] + tables[pair, a, c]
        )
    return xp.concatenate(counts, 1), xp.concatenate(columns), xp.concatenate(ranges)


def _best_range(values: Array, gain: Array, counted: Array) -> Array:
    """The range of values with the greatest total gain; open where no one `counted` is beyond."""
    xp, order = namespace(values, gain), argsort(values)
    ordered, total = values[order], xp.pad(xp.cumsum(gain[order]), (1, 0))
    can_cut = xp.pad(ordered[1:] > ordered[:-1], 1, constant_values=True)
    start = xp.where(can_cut, -total, -xp.inf)
    stop = xp.argmax(xp.where(can_cut, total + cummax(start), -xp.inf))
    first = xp.argmax(xp.where(xp.arange(total.size) <= stop, start, -xp.inf))
    low, high = ordered[xp.minimum(first, values.size - 1)], ordered[stop - 1]
    low = xp.where((counted & (values < low)).any(), low, -xp.inf)
    return xp.stack([low, xp.where((counted & (values > high)).any(), high, xp.inf)])


def _within(values: Array, ends: Array) -> Array:
    return (ends[0] <= values) & (values <= ends[1])


def _design_effect(sample: Sample, rows: Array, people: Array, arm: int, inside: Array) -> Array:
    """Of clusters, which count as far as both the arm and the region take them whole."""
    source, unit = people[:, 2] * sample.in_source[rows], sample.pooled_unit[rows]

    def excess(errors: Array) -> Array:
        between = (segment_sum(errors, unit, sum(sample.units)) ** 2).sum()
        return (between / (errors**2 / source.clip(1e-9)).sum().clip(1e-9) - 1).clip(0)

    own, region = (
        excess(v - source * v.sum() / source.sum().clip(1e-9))
        for v in (people[:, arm], source * inside)
    )
    return 1 + own * region / excess(source).clip(1e-9)


def empty_regions(sample: Sample, propensity: Array) -> Region:
    """Each field has a leading axis for the arms. `propensity` is [n]."""
    xp = namespace(sample, propensity)
    most = min(max(_MOST_VALUES // (sample.x.shape[1] + 1), 4096), _MOST_ROWS)
    rows = random.generator((0,)).choice(sample.size, min(most, sample.size), replace=False)
    features = xp.concatenate([sample.x[rows], propensity[rows, None]], 1, dtype=sample.x.dtype)
    present = (sample.weight > 0) * sample.people * sample.in_subgroup
    people = xp.stack([*(sample.arms * present), present], 1, dtype=float)[rows]
    bins = _bin(features, people)
    counts, columns, ranges = _candidates(bins, people)

    def one_arm(arm: int) -> Region:
        evidence, rate = _evidence(counts, arm)
        # The covariates' own terms say more than the propensity's, so they win a close call.
        best = xp.argmax(evidence * xp.where(columns[:, 0] == sample.x.shape[1], 0.6, 1))
        column, ends = columns[best], []
        first, stop = bins.ends[:, :, column, ranges[best], None]
        code = bins.code[:, column].T
        inside, around = map(list, (first <= code) & (code < stop))
        gain = 0.1 * rate[best] * people[:, 2] - people[:, arm]
        for k in (0, 1):  # From the bins' edges to the region's own.
            values, other = features[:, column[k]], inside[1 - k]
            ends.append(_best_range(values, gain * (around[k] & other), other & (gain != 0)))
            inside[k] = _within(values, ends[k])
        every = (
            xp.where(c < sample.x.shape[1], sample.x[:, c % sample.x.shape[1]], propensity)
            for c in column
        )
        first, second = (
            _within(v.astype(features.dtype), e) for v, e in zip(every, ends, strict=True)
        )
        chance = _BY_CHANCE + np.log(features.shape[1] + _CROSSED)
        if sample.clustered:
            chance = chance * _design_effect(sample, rows, people, arm, inside[0] & inside[1])
        return Region(column, xp.stack(ends), first & second, evidence[best] / chance)

    return stack([one_arm(arm) for arm in (0, 1)])
