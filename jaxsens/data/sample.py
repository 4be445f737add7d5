"""Both samples as one set of arrays."""

from dataclasses import dataclass, replace
from typing import Any

import jax

from ..runtime.arrays import Array, static

OTHER_ARM = 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Sample:
    """The source's rows, then the target's. With no target rows the source is the target.

    Attributes:
        x: encoded covariates, [n, d].
        cell: the number of each row's combination of covariates, for `Cells`.
        treatment: 0, 1 or `OTHER_ARM`; 0 on target rows.
        outcome: 0 where there is none.
        weight: sums to 1 within each sample.
        unit: the row's cluster, or its own number; increasing from 0 within each sample.
        propensity: P(A = 1 | X) where the design fixes it.
        count: how many people the row stands for, if not one.
        stratum: of a survey, numbered within each sample; -1 in a sample without strata.
        event: for a censored time, whether it is the event's.
        competing: whether it is that of another event, which rules the event out.
        observed: whether the outcome is known, if some are missing.
        member: whether the row is in the subgroup asked about.
        departure: for a target known by a summary, each row's moments less the summary's.
        reported: whether it is a target row whose untreated outcome is in `outcome`.
        position: the row's place in the user's table.
        vacant: for each sample, the strata of its units that are in the design but have no rows.
        n_source: how many rows are the source's.
        units: how many units each sample has.
        cells: how many values `cell` can take.
        several_arms: whether any row is in another arm.
        summary_size: how many people the summary describes; None if it is exact.
    """

    x: Array
    cell: Array
    treatment: Array
    outcome: Array
    weight: Array
    unit: Array
    propensity: Array = None
    count: Array = None
    stratum: Array = None
    event: Array = None
    competing: Array = None
    observed: Array = None
    member: Array = None
    departure: Array = None
    reported: Array = None
    position: Array = None
    vacant: tuple[Array, ...] = ()
    n_source: int = static()
    units: tuple[int, ...] = static()
    cells: int = static(default=1)
    several_arms: bool = static(default=False)
    summary_size: float | None = static(default=None)

    @property
    def size(self) -> int:
        return int(self.weight.shape[0])

    @property
    def has_target(self) -> bool:
        """Whether the target has rows of its own."""
        return len(self.units) > 1

    @property
    def transported(self) -> bool:
        return self.has_target or self.departure is not None

    @property
    def parts(self) -> tuple[slice, ...]:
        """The rows of the source, and of the target if there is one."""
        return (slice(0, self.n_source), slice(self.n_source, self.size))[: len(self.units)]

    @property
    def clustered(self) -> bool:
        return sum(self.units) < self.size

    @property
    def people(self) -> Array:
        return 1.0 if self.count is None else self.count

    @property
    def in_source(self) -> Array:
        return self.weight.__array_namespace__().arange(self.size) < self.n_source

    @property
    def pooled_unit(self) -> Array:
        """`unit`, numbered through both samples."""
        return self.unit + self.units[0] * ~self.in_source

    @property
    def arms(self) -> Array:
        """[2, n]: whether the row shows an outcome in each arm."""
        xp = self.weight.__array_namespace__()
        seen = self.in_source if self.observed is None else self.in_source & self.observed
        return seen & (self.treatment == xp.arange(2)[:, None])

    @property
    def seen(self) -> Array:
        """Whether the row has weight and shows an outcome."""
        return self.arms.any(0) & (self.weight > 0)

    @property
    def ended(self) -> Array:
        """Whether a time ended in either kind of event, and so was not censored."""
        return self.event if self.competing is None else self.event | self.competing

    @property
    def in_subgroup(self) -> Array:
        """As a factor on the weights."""
        return 1.0 if self.member is None else self.member

    def take(self, rows: Array, **changes: Any) -> "Sample":
        """These rows, with some fields replaced."""
        taken = jax.tree.map(lambda column: column[rows], replace(self, vacant=()))
        return replace(taken, **{"vacant": self.vacant} | changes)

    def repeated(self, times: int) -> "Sample":
        """Each row that many times over, as parts of one person."""
        if times == 1:
            return self
        xp = self.weight.__array_namespace__()
        copy = self.take(xp.repeat(xp.arange(self.size), times), n_source=self.n_source * times)
        count = xp.ones_like(copy.weight) * copy.people / times
        return replace(copy, weight=copy.weight / times, count=count)
