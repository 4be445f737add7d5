"""Subsamples and bootstrap samples of whole units, within each sample."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsens_kernels import bootstrap_counts, subsample_indices, subsample_scale

from ...data.sample import Sample
from ...data.tilt import tilt
from ...errors import InputError
from ...runtime import random
from ...runtime.arrays import Array, namespace
from ...runtime.random import Key
from ..process.sampling_design import unit_strata

_MIN_ARM_ROWS = 4


@dataclass(frozen=True)
class Scheme:
    """How many units a subsample takes from each sample; none for the bootstrap."""

    units: tuple[int, ...] = ()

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


def subsampling(sample: Sample, size: int | float | None) -> Scheme:
    """The scheme that draws whole units within each sample."""
    if sample.stratum is not None:
        raise InputError(
            "A small subsample would leave strata empty, so it cannot stand for a stratified "
            "design. Use method='bootstrap' or 'multiplier'."
        )
    units = subsample_units(sample.units, size)
    counted = sample.arms * sample.people * (1 if sample.member is None else sample.member)
    expected = counted.sum(1).min() * units[0] / sample.units[0]
    if expected < _MIN_ARM_ROWS:
        raise InputError(
            f"A subsample of {sum(units)} units would hold about {expected:.1f} rows of the "
            "smaller arm, too few to refit. Raise subsample_size, or use method='multiplier'."
        )
    return Scheme(units)


def _bootstrap_factors(key: Key, sample: Sample, part: int) -> Array:
    """How many times each unit counts. A stratum of m units gives m − 1 draws (Rao and Wu)."""
    if namespace(sample) is not np:
        return bootstrap_counts(key, sample.units[part])
    rng, strata = random.generator(key), unit_strata(sample, part)
    factors = np.ones(strata.size)
    for stratum in np.unique(strata):
        units = np.flatnonzero(strata == stratum)
        if units.size == 1:
            factors[units] = 2 * rng.integers(2)
            continue
        draws = units.size - (stratum >= 0)
        factors[units] = np.bincount(rng.integers(units.size, size=draws), minlength=units.size)
        factors[units] *= units.size / draws
    return factors[: sample.units[part]]


def _subsample_rows(key: Key, sample: Sample, part: int, size: int) -> tuple[Array, Array]:
    """The rows of `size` units, and their new unit numbers."""
    xp, rows, units = namespace(sample), sample.parts[part], sample.units[part]
    if xp is not np:  # Sweeps have no clusters.
        return rows.start + subsample_indices(key, units, size), xp.arange(size, dtype=xp.int32)
    found = np.flatnonzero(
        np.isin(sample.unit[rows], random.generator(key).permutation(units)[:size])
    )
    return rows.start + found, np.unique(sample.unit[rows][found], return_inverse=True)[1]


def resample(key: Key, sample: Sample, scheme: Scheme) -> Sample:
    """One resample. In a bootstrap, the rows that are left out stay, with no weight."""
    xp, keys = namespace(sample), [random.fold_in(key, part) for part in range(3)]
    parts = range(len(sample.units))
    if scheme.units:
        rows, units = zip(
            *(_subsample_rows(keys[k], sample, k, scheme.units[k]) for k in parts), strict=True
        )
        layout = {"n_source": rows[0].size, "units": scheme.units}
        drawn = sample.take(xp.concatenate(rows), unit=xp.concatenate(units), **layout)
    else:
        factor = xp.concatenate([_bootstrap_factors(keys[k], sample, k) for k in parts])[
            sample.pooled_unit
        ]
        drawn = replace(sample, weight=sample.weight * factor)
    weight = xp.concatenate([drawn.weight[rows] / drawn.weight[rows].sum() for rows in drawn.parts])
    drawn = replace(drawn, weight=weight)
    if sample.summary_size is None:
        return drawn
    # A summary has no rows to draw, so its moments are drawn from their normal limit.
    root = np.sqrt(sample.weight * tilt(sample.departure, sample.weight) / sample.summary_size)
    noise = (root * random.normal(keys[2], root.shape)) @ sample.departure
    return replace(drawn, departure=drawn.departure - noise / scheme.scale(sample))
