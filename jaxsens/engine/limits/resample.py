"""Subsamples and bootstrap samples of whole units, within each sample."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsens_kernels import subsample_scale

from ...data.sample import Sample
from ...data.tilt import tilt
from ...errors import InputError
from ...runtime import random
from ...runtime.arrays import Array, argsort, known, matmul, namespace, segment_sum, set_at
from ...runtime.random import Key
from ..process.sampling_design import unit_strata

_MIN_ARM_ROWS = 4


@dataclass(frozen=True)
class Scheme:
    """How many units a subsample takes from each sample; none for the bootstrap.

    Attributes:
        rows: the most rows that those can have.
    """

    units: tuple[int, ...] = ()
    rows: tuple[int, ...] = ()

    def scale(self, sample: Sample) -> float:
        """The factor from a resample's deviation to the estimate's error."""
        return subsample_scale(sum(sample.units), sum(self.units)) if self.units else 1.0


def subsample_units(units: tuple[int, ...], size: int | float | None) -> tuple[int, ...]:
    """Split m between the samples in proportion. A `size` below 1 is the exponent of n."""
    total = sum(units)
    size = 0.6 if size is None else size
    m = int(total**size) if 0 < size < 1 else size
    if m != int(m) or not 2 * len(units) <= m < total:
        raise InputError(
            f"subsample_size must be an exponent between 0 and 1, or a whole number from "
            f"{2 * len(units)} to {total - 1} (the samples have {total} units); it gives {m}."
        )
    return tuple(min(max(round(m * count / total), 2), count) for count in units)


def widest_units(sample: Sample) -> tuple[int, ...]:
    """The most rows that a unit of each sample has, or for all that a trace knows could have."""
    sizes = (
        segment_sum(0 * sample.unit[p] + 1, sample.unit[p], n)
        for p, n in zip(sample.parts, sample.units, strict=True)
    )
    spare = (p.stop - p.start if sample.clustered else 1 for p in sample.parts)
    return tuple(int(known(own.max(), most)) for own, most in zip(sizes, spare, strict=True))


def subsampling(sample: Sample, size: int | float | None, widest: tuple[int, ...] = ()) -> Scheme:
    """The scheme that draws whole units within each sample; `widest` is `widest_units`."""
    if sample.stratum is not None:
        raise InputError(
            "A small subsample would leave strata empty, so it cannot stand for a stratified "
            "design. Use method='bootstrap' or 'multiplier'."
        )
    units = subsample_units(sample.units, size)
    counted = sample.arms * sample.people * sample.in_subgroup
    expected = known(counted.sum(1).min(), sample.n_source / 2) * units[0] / sample.units[0]
    if expected < _MIN_ARM_ROWS:
        raise InputError(
            f"A subsample of {sum(units)} units would hold about {expected:.1f} rows of the "
            "smaller arm, too few to refit. Raise subsample_size, or use method='multiplier'."
        )
    parts = zip(units, widest or widest_units(sample), sample.parts, strict=True)
    return Scheme(units, tuple(min(m * most, p.stop - p.start) for m, most, p in parts))


def _bootstrap_factors(key: Key, sample: Sample, part: int) -> Array:
    """How many times each unit counts. A stratum of m units gives m − 1 draws (Rao and Wu)."""
    if sample.stratum is None:
        return random.counts(key, sample.units[part])
    xp, strata = namespace(sample), unit_strata(sample, part)
    order, lots = argsort(strata, stable=True), random.uniform(key, strata.shape)
    start, stop = (
        xp.searchsorted(strata[order], strata[order], side) for side in ("left", "right")
    )
    size, draws = stop - start, stop - start - (strata[order] >= 0)
    picks = xp.minimum(start + (lots * size).astype(int), stop - 1)
    counts = segment_sum(1.0 * (np.arange(strata.size) - start < draws), picks, strata.size)
    factors = xp.where(size > 1, counts * size / draws.clip(1), 2 * (lots < 0.5))
    return factors[argsort(order)][: sample.units[part]]


def _subsample_rows(key: Key, sample: Sample, part: int, scheme: Scheme) -> tuple[Array, Array]:
    """The rows of some units, and their new unit numbers; -1 marks rows that only pad."""
    xp, rows, size = namespace(sample), sample.parts[part], scheme.units[part]
    chosen, numbers = random.subset(key, sample.units[part], size), xp.arange(size, dtype=np.int32)
    if not sample.clustered:
        return rows.start + chosen, numbers
    unit = set_at(xp.full(sample.units[part], -1, np.int32), chosen, numbers)[sample.unit[rows]]
    first = argsort(unit < 0, stable=True)[: scheme.rows[part]]
    return rows.start + first, unit[first]


def resample(key: Key, sample: Sample, scheme: Scheme) -> Sample:
    """One resample. All have one shape, since rows that are left out may stay with no weight."""
    xp, keys = namespace(sample), [random.fold_in(key, part) for part in range(3)]
    parts = range(len(sample.units))
    if scheme.units:
        found = [_subsample_rows(keys[k], sample, k, scheme) for k in parts]
        rows, unit = map(xp.concatenate, zip(*found, strict=True))
        drawn = sample.take(rows, unit=unit.clip(0), n_source=found[0][0].size, units=scheme.units)
        weight = drawn.weight * (unit >= 0)
    else:
        factors = xp.concatenate([_bootstrap_factors(keys[k], sample, k) for k in parts])
        drawn, weight = sample, sample.weight * factors[sample.pooled_unit]
    weight = xp.concatenate([weight[rows] / weight[rows].sum() for rows in drawn.parts])
    drawn = replace(drawn, weight=weight)
    if sample.summary_size is None:
        return drawn
    # A summary has no rows to draw, so its moments are drawn from their normal limit.
    root = xp.sqrt(sample.weight * tilt(sample.departure, sample.weight) / sample.summary_size)
    noise = matmul(root * random.normal(keys[2], root.shape), sample.departure)
    return replace(drawn, departure=drawn.departure - noise / scheme.scale(sample))
