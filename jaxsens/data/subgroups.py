"""Conditions on covariates. They are values and ranges, and are never evaluated as code."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, check_number
from .columns.cells import any_of
from .columns.decode import find_covariate, level_rows, numeric_place, rows_equal
from .labels import Column

_MOST_VALUES = 8


def describe(condition: Any) -> str:
    if not isinstance(condition, tuple):
        return any_of(condition)
    low, high = condition
    if low is None or high is None:
        return "any" if low is high else f"under {high:g}" if low is None else f"{low:g} or more"
    return f"{low:g} to under {high:g}"


def _in_range(
    x: np.ndarray, encoded: Sequence[Column], name: str, ends: tuple[Any, ...]
) -> np.ndarray:
    place = numeric_place(encoded, name)
    if len(ends) != 2 or place is None:
        raise InputError(
            f"A tuple is a range (low, high) of a numeric covariate; got {ends!r} for {name!r}. "
            "Give several values as a list."
        )
    rows = ~np.any([np.zeros(len(x), bool), *level_rows(x, encoded, name).values()], axis=0)
    for end, inside in zip(ends, (np.greater_equal, np.less), strict=True):
        if end is not None:
            # Encoding the bound as the data were makes a tie exact.
            bound = end if end in (-np.inf, np.inf) else check_number(f"A bound on {name!r}", end)
            rows &= inside(x[:, place], encoded[place].encode(bound))
    return np.asarray(rows)


def members(
    x: np.ndarray, encoded: Sequence[Column], conditions: Any
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The rows that meet all conditions, and the conditions in words."""
    if not isinstance(conditions, Mapping) or not conditions:
        raise InputError(
            "A subgroup is a dict of covariates and conditions, such as "
            "{'sex': 1, 'age': (50, None)}."
        )
    rows, words = np.ones(len(x), bool), []
    for given, condition in conditions.items():
        name = find_covariate(encoded, given)
        if isinstance(condition, tuple):
            rows &= _in_range(x, encoded, name, condition)
        else:
            condition = (
                list(condition)
                if isinstance(condition, set | range) or np.ndim(condition)
                else [condition]
            )
            found = [rows_equal(x, encoded, name, value) for value in condition]
            for value in (v for v, hit in zip(condition, found, strict=True) if not hit.any()):
                known = [c for c in split(x, encoded, name) if not isinstance(c, tuple)]
                fix = (
                    f"Choose from {', '.join(map(repr, known[:20]))}." if known else "Give a range."
                )
                raise InputError(f"Covariate {name!r} never holds {value!r}. {fix}")
            rows &= np.any(found, axis=0)
        words.append(f"{name}{' ' if isinstance(condition, tuple) else ' = '}{describe(condition)}")
    return rows, tuple(words)


def split(x: np.ndarray, encoded: Sequence[Column], name: Any) -> list[Any]:
    """Conditions that divide these rows by a covariate: its values, or else its thirds."""
    name = find_covariate(encoded, name)
    place = numeric_place(encoded, name)
    if place is None:
        return sorted(level for level, rows in level_rows(x, encoded, name).items() if rows.any())
    values = encoded[place].decode(x[_in_range(x, encoded, name, (None, None)), place])
    if np.unique(values).size <= _MOST_VALUES:
        return list(np.unique(values).tolist())
    thirds = np.quantile(values, [1 / 3, 2 / 3], method="inverted_cdf")
    cuts = [None, *sorted({float(f"{cut:.4g}") for cut in thirds if cut > values.min()}), None]
    return list(zip(cuts, cuts[1:], strict=False))
