"""The sampling design: which rows are independent, and how their errors add up."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ...data.sample import Sample
from ...runtime import random
from ...runtime.arrays import Array, dense_codes, known, namespace, segment_max, segment_sum, static

_MOST_UNITS, _GROUPS = 16_384, 4_096


class Strata(NamedTuple):
    """For each group.

    Attributes:
        code: its stratum, numbered through both samples.
        size: how many groups that has.
        spread: the factor on its error's distance from their mean.
        centre: the factor on that mean, which is 0 if the design fixed the stratum's size.
    """

    code: Array
    size: Array
    spread: Array
    centre: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """Independent groups of rows: the units, or in a large sample random sets of them.

    Attributes:
        group: each row's; None where each row is its own.
        kept_freedom: the share of each sample's degrees of freedom that its strata's means leave.
        sizes: how many groups each sample has.
    """

    group: Array
    strata: Strata | None
    kept_freedom: tuple[Array, ...]
    sizes: tuple[int, ...] = static()

    @property
    def groups(self) -> int:
        return sum(self.sizes)

    def sums(self, values: Array, rows: slice = slice(None)) -> Array:
        """[groups, ...] from these rows' values."""
        if self.group is None:
            return values
        return segment_sum(values, self.group[rows], self.groups)

    def within_strata(self, errors: Array) -> Array:
        """[..., groups] errors, less their stratum's mean and scaled for that loss."""
        if self.strata is None:
            return errors
        xp, (code, size, spread, centre) = namespace(errors), self.strata
        own, summarys = errors[..., : self.groups], errors[..., self.groups :]
        sums = xp.moveaxis(segment_sum(xp.moveaxis(own, -1, 0), code, self.groups)[code], 0, -1)
        own = own * spread.astype(own.dtype) + sums * ((centre - spread) / size).astype(own.dtype)
        return xp.concatenate([own, summarys], -1)


def unit_strata(sample: Sample, part: int) -> Array:
    """The stratum of each unit of one sample, or -1; its vacant units come last."""
    rows, units = sample.parts[part], sample.units[part]
    if sample.stratum is None:
        return np.full(units, -1)
    xp, found = namespace(sample), segment_max(1.0 * sample.stratum[rows], sample.unit[rows], units)
    return xp.concatenate([found.clip(-1).astype(int), *sample.vacant[part : part + 1]])


def _strata(every: Array, group: Array, groups: int) -> Strata:
    """For one sample, from `unit_strata` and the groups of the units that have rows."""
    xp, code = namespace(every, group), dense_codes(every)
    own = segment_max(1.0 * code[: group.size], group, groups).astype(int)
    sampled, present, size = (
        segment_sum(xp.ones(c.size), c, every.size)[own] for c in (code, code[: group.size], own)
    )
    # A stratum's only unit is left as it is: its distance from the overall mean counts.
    fixed = (sampled > 1) & (segment_max(1.0 * every[: group.size], group, groups) >= 0)
    factor = sampled / (sampled - 1).clip(1)
    spread = factor * size * (present - 1) / (present * (size - 1).clip(1))
    centre = factor * (1 - present / sampled) * size / present
    spread, centre = (xp.where(fixed, xp.sqrt(v), 1) for v in (spread, centre))
    return Strata(dense_codes(own), xp.where(fixed, size, 1), spread, centre)


def _random_groups(strata: np.ndarray, part: int) -> np.ndarray:
    """Deal the units of each stratum into about equal groups, at least two of them."""
    shuffled = random.generator((part,)).permutation(strata.size)
    order = shuffled[np.argsort(strata[shuffled], kind="stable")]
    _, starts, sizes = np.unique(strata[order], return_index=True, return_counts=True)
    counts = np.minimum(np.maximum(sizes * _GROUPS // strata.size, 2), sizes)
    place = np.arange(strata.size) - np.repeat(starts, sizes)
    group = np.empty(strata.size, int)
    group[order] = np.repeat(np.cumsum(counts) - counts, sizes) + place % np.repeat(counts, sizes)
    return group


def _kept_freedom(strata: Strata, weighted: Array) -> Array:
    """Only the groups with weight count, as in the usual analysis of a survey's domain."""
    size = segment_sum(1.0 * weighted, strata.code, weighted.size)[strata.code]
    fixed = weighted & (strata.size > 1) & (size > 1)
    return 1 - ((fixed / size.clip(1)).sum() - 1).clip(0) / weighted.sum()


def make_design(sample: Sample) -> Design:
    xp, groups, strata, kept = namespace(sample), [], [], []
    sizes: list[int] = []
    for part, (rows, units) in enumerate(zip(sample.parts, sample.units, strict=True)):
        own = unit_strata(sample, part)
        # A trace cannot size groups by strata that it cannot see.
        many = units > _MOST_UNITS and known(own, None) is not None
        group = _random_groups(own[:units], part) if many else np.arange(units)
        count, by_row = int(group.max()) + 1, xp.asarray(group)[sample.unit[rows]]
        groups.append(by_row + sum(sizes))
        if sample.stratum is not None:
            found = _strata(own, group, count)
            strata.append(found._replace(code=found.code + sum(sizes)))
            kept.append(_kept_freedom(found, segment_sum(sample.weight[rows], by_row, count) > 0))
        sizes.append(count)
    return Design(
        None if sum(sizes) == sample.size else xp.concatenate(groups),
        Strata(*map(xp.concatenate, zip(*strata, strict=True))) if strata else None,
        tuple(kept) or (1.0,),
        tuple(sizes),
    )
