"""What a fit remembers of the user's tables, to talk about them."""

from dataclasses import dataclass
from typing import NamedTuple

from .encode import Column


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
