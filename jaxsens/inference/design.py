"""The sampling design: which rows are independent, and how their errors add up."""

from typing import NamedTuple

import numpy as np

from ..data.sample import Sample
from ..runtime import random
from ..runtime.arrays import Array, namespace, segment_sum

_MOST_UNITS, _GROUPS = 16_384, 4_096


class Design(NamedTuple):
    """Independent groups of rows: the units, or in a large sample random sets of them.

    Attributes:
        group: each row's; None where each row is its own.
        sizes: how many groups each sample has.
        stratum: each group's, or -1; None without strata.
    """

    group: Array
    sizes: tuple[int, ...]
    stratum: Array

    @property
    def groups(self) -> int:
        return sum(self.sizes)

    def sums(self, values: Array, rows: slice = slice(None)) -> Array:
        """[groups, ...] from these rows' values."""
        if self.group is None:
            return values
        return segment_sum(values, self.group[rows], self.groups)

    def kept_freedom(self, part: int) -> float:
        """The share of a sample's degrees of freedom that its strata's means leave."""
        if self.stratum is None:
            return 1.0
        own = np.split(self.stratum, self.sizes[:1])[part]
        sizes = np.unique(own[own >= 0], return_counts=True)[1]
        return float(1 - max((sizes > 1).sum() - 1, 0) / own.size)

    def within_strata(self, errors: np.ndarray) -> np.ndarray:
        """[..., groups] errors, less their stratum's mean and scaled for that loss.

        A stratum's only unit is left as it is: its distance from the overall mean counts.
        """
        if self.stratum is None:
            return errors
        inside = np.flatnonzero(self.stratum >= 0)
        inside = inside[np.argsort(self.stratum[inside], kind="stable")]
        _, starts, sizes = np.unique(self.stratum[inside], return_index=True, return_counts=True)
        means = np.add.reduceat(errors[..., inside], starts, axis=-1) / sizes * (sizes > 1)
        factor = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        errors[..., inside] -= np.repeat(means, sizes, axis=-1)
        errors[..., inside] *= np.repeat(factor, sizes)
        return errors


def unit_strata(sample: Sample, part: int) -> np.ndarray:
    """The stratum of each unit of one sample, or -1."""
    rows, strata = sample.parts[part], np.full(sample.units[part], -1)
    if sample.stratum is not None:
        strata[sample.unit[rows]] = sample.stratum[rows]
    return strata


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


def make_design(sample: Sample) -> Design:
    if namespace(sample) is not np:
        return Design(None, sample.units, None)
    sizes: list[int] = []
    groups, strata = [], []
    for part, (rows, units) in enumerate(zip(sample.parts, sample.units, strict=True)):
        own = unit_strata(sample, part)
        group = np.arange(units) if units <= _MOST_UNITS else _random_groups(own, part)
        groups.append(group[sample.unit[rows]] + sum(sizes))
        sizes.append(int(group.max()) + 1)
        strata.append(np.full(sizes[-1], -1))
        strata[-1][group] = np.where(own < 0, -1, 2 * own + part)
    return Design(
        None if sum(sizes) == sample.size else np.concatenate(groups),
        tuple(sizes),
        None if sample.stratum is None else np.concatenate(strata),
    )
