"""What a fit remembers of the user's tables, to talk about them."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

_BARE_CODES = ("false", "true", "no", "yes", "n", "y")


def plain(name: Any) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


class Origin(NamedTuple):
    """A file that was read, and how many rows it had before any were chosen."""

    name: str
    sha256: str
    rows: int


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
        event: the column and values that counted as the event of a censored time.
        titles: the user's words for columns, and as "column:value" for values.
        units: of the outcome.
        origins: where each table came from; None for a frame.
        trimmed: how many rows of each table trimming left out.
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
    event: str = ""
    titles: tuple[tuple[str, str], ...] = ()
    units: str = ""
    origins: tuple[Origin | None, ...] = ()
    trimmed: tuple[int, ...] = (0, 0)

    def title(self, name: str, value: str | None = None) -> str:
        """A column, or one of its values, in the user's words."""
        key = plain(name if value is None else f"{name}:{value}")
        return next((text for k, text in self.titles if plain(k) == key), value or name)

    def column_title(self, column: Column) -> str:
        name, level = self.title(column.covariate), column.level
        return name if level is None else f"{name} = {self.title(column.covariate, level)}"

    @property
    def outcome_title(self) -> str:
        if not self.indicator:
            return self.title(self.outcome)
        name, _, value = self.outcome.rpartition(" = ")
        return f"{self.title(name)} = {self.title(name, value)}"

    @property
    def measure(self) -> str:
        """The outcome, as an axis names it."""
        return self.outcome_title + f" ({self.units})" * bool(self.units)

    @property
    def arm_titles(self) -> tuple[str, ...]:
        """The control arm and the treated. A bare code gets its column's name."""
        names = tuple(self.title(self.treatment, arm) for arm in self.arms)
        coded = (plain(n) in _BARE_CODES or n.lstrip("-").replace(".", "").isdigit() for n in names)
        title = self.title(self.treatment)
        return tuple(f"{title} = " * code + name for code, name in zip(coded, names, strict=True))

    def amount(self, value: float) -> str:
        """A value of the outcome."""
        return f"{value:g}" + f" {self.units}" * bool(self.units)

    def worded(self, titles: Any, units: Any) -> "Labels":
        """With more of the user's words, which go before any that it has."""
        if not isinstance(titles := {} if titles is None else titles, Mapping):
            raise InputError("labels must be a dict of columns and their words.")
        names = [self.outcome, self.treatment, *(reading.column for reading in self.readings)]
        names = list(dict.fromkeys([*names, *(column.covariate for column in self.columns)]))
        for key, text in titles.items():
            if not any(f"{plain(key)}:".startswith(f"{plain(name)}:") for name in names):
                raise InputError(
                    f"labels= (--label) names {key!r}, which is not a column of this analysis. Use "
                    f"one of {', '.join(map(repr, names[:30]))}."
                )
            if not str(text).strip():
                raise InputError(f"The label of {key!r} is empty. Give it words, or leave it out.")
        given = tuple((str(key), str(text)) for key, text in titles.items())
        units = self.units if units is None else str(units).strip()
        return replace(self, titles=given + self.titles, units=units)
