"""A user's table, whose columns are found by name and whose errors name their place."""

import difflib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from .labels import Origin, plain


class Wanted(NamedTuple):
    """The columns to read, by their `plain` names.

    Attributes:
        identifiers: those that are never numbers, such as clusters.
        codes: those that are categories, where 1 and 1.0 are the same.
        clues: further ones that are read as they are, if the table has them.
    """

    names: set[str]
    identifiers: frozenset[str] = frozenset()
    codes: frozenset[str] = frozenset()
    clues: frozenset[str] = frozenset()

    @property
    def read(self) -> set[str]:
        return self.names | self.clues

    @property
    def verbatim(self) -> frozenset[str]:
        """Those that a parser must leave as text, since it could round them."""
        return self.identifiers | self.codes


@dataclass(frozen=True)
class Table:
    """Columns with what is needed to talk about them.

    Attributes:
        name: how messages refer to the table.
        place: what the frame's index counts, such as "line".
        header: all names in the file, of which the frame may hold only some.
        labels: for columns with value labels, each code's.
        notes: what the user should know about how it was read.
        decimal: the mark in numbers stored as text, if it is known.
        either_mark: whether even 1.250 is ambiguous, as in a file with semicolons.
        declared: the `plain` names of the columns that were stored as categories.
        id_digits: how many digits of a whole number the format keeps.
        titles: the file's own descriptions of its columns.
    """

    frame: pd.DataFrame
    name: str
    place: str = "row"
    header: tuple[str, ...] = ()
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    decimal: str | None = None
    either_mark: bool = False
    declared: frozenset[str] = frozenset()
    id_digits: int | None = None
    titles: dict[str, str] = field(default_factory=dict)
    origin: Origin | None = None

    def _positions(self, name: Any) -> list[int]:
        names = list(self.frame.columns)
        exact = [k for k, column in enumerate(names) if column == name]
        return exact or [k for k, column in enumerate(names) if plain(column) == plain(name)]

    def has(self, name: Any) -> bool:
        return bool(self._positions(name))

    def position(self, name: Any) -> int:
        """Where the one column of this name is."""
        found = self._positions(name)
        if len(found) > 1:
            raise InputError(
                f"{self.name} has {len(found)} columns named {name!r}. Rename all but one."
            )
        if not found:
            names = [str(column) for column in self.header or self.frame.columns]
            close = difflib.get_close_matches(str(name), names, 1)
            listed = ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")
            hint = f"Did you mean {close[0]!r}?" if close else f"Use one of {listed}."
            raise InputError(f"{self.name} has no column {name!r}. {hint}")
        return found[0]

    def column(self, name: Any) -> pd.Series:
        return self.frame.iloc[:, self.position(name)]

    def labelled(self, name: Any) -> pd.Series:
        """The column, as its value labels if every value has one."""
        values = self.column(name)
        labels = self.labels.get(values.name, {})
        return values.map(labels) if labels and values.dropna().isin(labels).all() else values

    def first(self, name: Any, wrong: Any) -> str:
        """Describe the first cell of a column that `wrong` marks."""
        cells = self.column(name)[np.asarray(wrong, bool)]
        value = cells.iloc[:1].tolist()[0]
        return f"Column {name!r} of {self.name} holds {value!r} at {self.place} {cells.index[0]}"

    def rows(self, keep: Any, name: str | None = None) -> "Table":
        return replace(self, frame=self.frame[np.asarray(keep, bool)], name=name or self.name)
