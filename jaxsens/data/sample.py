"""Both samples as one set of arrays."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """The source's rows, then the target's. With no target rows the source is the target.

    Attributes:
        x: encoded covariates, [n, d].
        cell: the number of each row's combination of covariates, for `Cells`.
        treatment: 0 or 1; 0 on target rows.
        outcome: 0 on target rows.
        weight: sums to 1 within each sample.
        unit: the row's cluster, or its own number; increasing from 0 within each sample.
        propensity: P(A = 1 | X) where the design fixes it.
        n_source: how many rows are the source's.
        units: how many units each sample has.
        cells: how many values `cell` can take.
    """

    x: Any
    cell: Any
    treatment: Any
    outcome: Any
    weight: Any
    unit: Any
    propensity: Any
    n_source: int = field(metadata={"static": True})
    units: tuple[int, ...] = field(metadata={"static": True})
    cells: int = field(default=1, metadata={"static": True})

    @property
    def size(self) -> int:
        return int(self.weight.shape[0])

    @property
    def has_target(self) -> bool:
        return self.size > self.n_source

    @property
    def parts(self) -> tuple[slice, ...]:
        """The rows of the source, and of the target if there is one."""
        return (slice(0, self.n_source), slice(self.n_source, self.size))[: len(self.units)]

    @property
    def clustered(self) -> bool:
        return sum(self.units) < self.size

    def take(self, rows: Any, **changes: Any) -> "Sample":
        """These rows, with some fields replaced."""
        return replace(jax.tree.map(lambda column: column[rows], self), **changes)
