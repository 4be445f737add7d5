"""Which rows of a table to use, and whether those are one for each person."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, check_number
from ..labels import plain
from ..roles import OCCASION_NAMES, PERSON_NAMES
from ..subgroups import describe
from ..table import Table, Wanted
from . import convert
from .cells import interpret

_REPEATED = 0.1  # Of the rows. Fewer are as likely slips in an identifier.


def choose_rows(table: Table, where: Mapping[str, Any]) -> Table:
    """It comes before cells are given their types, so that other rows' cells do not matter."""
    names, notes = set(map(plain, where)), list(table.notes)
    typed = interpret(table, Wanted(names, codes=frozenset(names)))
    keep = np.ones(len(table.frame), bool)
    for name, condition in where.items():
        if not isinstance(condition, tuple):
            keep &= convert.marks_any(typed, name, condition, "where", notes)
            continue
        if len(condition) != 2:
            raise InputError(
                f"A tuple is a range (low, high). Give the values of {name!r} as a list."
            )
        for end, inside in zip(condition, (np.greater_equal, np.less), strict=True):
            if end is not None:
                keep &= inside(
                    convert.numbers(typed, name), check_number(f"A bound on {name!r}", end)
                )
    said = " and ".join(f"{name} is {describe(condition)}" for name, condition in where.items())
    if not keep.any():
        raise InputError(f"In no row of {table.name} is it so that {said}. Check where= (--where).")
    notes.append(f"Used the {keep.sum():,} of {keep.size:,} rows of {table.name} where {said}.")
    return replace(table.rows(keep), notes=tuple(notes))


def _varies(column: Any) -> bool:
    try:
        return bool(column.nunique() > 1)
    except TypeError:  # Its cells are lists.
        return False


def _first(table: Table, names: tuple[str, ...], used: set[str]) -> list[Any]:
    """The table's columns of these names, in their order, that vary and have no role."""
    own = {plain(column): k for k, column in enumerate(table.frame.columns)}
    columns = (table.frame.iloc[:, own[name]] for name in names if name in own and name not in used)
    return [column for column in columns if _varies(column)]


def check_one_row_each(table: Table, used: set[str], clustered: bool, notes: list[str]) -> None:
    """`used` has the `plain` names of the columns that have a role."""
    people, occasions = _first(table, PERSON_NAMES, used), _first(table, OCCASION_NAMES, used)
    # An identifier that repeats across sites says nothing, if another tells all rows apart.
    shares = [ids.dropna().duplicated().mean() for ids in people]
    endpoints = [column for column in occasions if plain(column.name) == "paramcd"]
    if not endpoints and (clustered or min(shares, default=0) < _REPEATED):
        return
    problem, fix = f"{table.name} mixes several endpoints", "Keep one row for each person"
    if shares and min(shares):
        ids = people[int(np.argmin(shares))]
        problem = f"{table.name} has {len(ids):,} rows for {ids.nunique():,} values of {ids.name!r}"
        fix = f"If those are people, keep one row for each, or set cluster={ids.name!r} (--cluster)"
    for column in occasions[:1]:
        values = sorted(convert.levels(column)[1])
        problem += f", and {column.name!r} holds {', '.join(map(repr, values[:4]))}"
        choose = f"Choose one with File(where=) (--where {column.name}={values[0]})"
        fix = choose if endpoints else f"{choose}. {fix}"
    if endpoints and not clustered and shares and min(shares) >= _REPEATED:
        raise InputError(f"{problem}. {fix}.")
    taken = "an outcome" if clustered else "another person"
    notes.append(f"{problem}. Each row was taken as {taken}. {fix}.")
