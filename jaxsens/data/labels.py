"""What a fit remembers of the user's tables, to talk about them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Column(NamedTuple):
    """One encoded column, `(value - centre) / scale`; for a level, the value is 0 or 1.

    Attributes:
        other: of two levels, the one that has no column.
    """

    covariate: str
    level: str | None
    centre: float
    scale: float
    other: str | None = None

    @property
    def label(self) -> str:
        return self.covariate if self.level is None else f"{self.covariate} = {self.level}"

    def encode(self, values: Any) -> np.ndarray:
        values = np.asarray(values, float) - self.centre
        return (values / self.scale if self.scale else np.sign(values.round(9))).astype(np.float32)

    def decode(self, values: np.ndarray) -> np.ndarray:
        """To the digits that single precision kept, so that whole numbers come back whole."""
        offset = values.astype(float) * self.scale
        power = 10.0 ** (
            5 - np.floor(np.log10(np.maximum(np.abs(offset), self.scale / 10) + 1e-290)).clip(-200)
        )
        return np.asarray(
            ((offset + self.centre) * power).round() / power if self.scale else offset + self.centre
        )


class Reading(NamedTuple):
    """How one column of one table was read."""

    table: str
    column: str
    role: str
    read_as: str
    missing: int


@dataclass(frozen=True, kw_only=True)
class Labels:
    """Names and counts; no result depends on them.

    Attributes:
        columns: the encoded covariates.
        rows: how many rows of each table were used, or with counts how many people.
        lengths: how many rows each table had, before any were dropped.
        arms: the treatment's values in the control and the treated arm.
        propensity: how a known propensity was given.
        whom: what narrows the population, such as a subgroup's conditions.
        competing: the values that mark competing events.
        indicator: whether the outcome is named as a condition, such as "y = cured".
    """

    outcome: str = "outcome"
    treatment: str = "treatment"
    columns: tuple[Column, ...] = ()
    rows: tuple[int, ...] = ()
    lengths: tuple[int, ...] = ()
    arms: tuple[str, ...] = ("0", "1")
    propensity: str = "the known propensity"
    readings: tuple[Reading, ...] = ()
    whom: tuple[str, ...] = ()
    competing: str = ""
    indicator: bool = False
