"""From the encoded matrix back to the user's covariates, by name and in their own units."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, check_number
from ..labels import Column, plain
from .cells import label


def find_covariate(encoded: Sequence[Column], name: Any) -> str:
    """The covariate of this name, in any letter case."""
    names = list(dict.fromkeys(column.covariate for column in encoded))
    found = [n for n in names if n == str(name)] or [n for n in names if plain(n) == plain(name)]
    if not found:
        listed = f"Choose from {', '.join(map(repr, names))}" if names else "It has none"
        raise InputError(f"{name!r} is not a covariate of this fit. {listed}.")
    return found[0]


def numeric_place(encoded: Sequence[Column], covariate: str) -> int | None:
    """The number of the covariate's column, unless it is categorical."""
    return next(
        (k for k, c in enumerate(encoded) if c.covariate == covariate and c.level is None), None
    )


def rows_equal(x: np.ndarray, encoded: Sequence[Column], covariate: str, value: Any) -> np.ndarray:
    """The rows where a covariate has this value; imputed ones do not."""
    levels, place = level_rows(x, encoded, covariate), numeric_place(encoded, covariate)
    if place is None:
        for same in (label, plain):
            for level, rows in levels.items():
                if same(level) == same(label(value)):
                    return rows
        return np.zeros(len(x), bool)
    value = {"true": 1, "false": 0}.get(plain(value), value)
    equal = x[:, place] == encoded[place].encode(check_number(f"The value of {covariate!r}", value))
    return np.asarray(equal & ~np.any([np.zeros(len(x), bool), *levels.values()], axis=0))


def level_rows(x: np.ndarray, encoded: Sequence[Column], covariate: str) -> dict[str, np.ndarray]:
    """The rows in each level of a covariate; for a number, only those where it was missing."""
    found: dict[str, np.ndarray] = {}
    for column, values in zip(encoded, x.T, strict=False):
        if column.covariate == covariate and column.level is not None:
            rows = column.decode(values) > 0.5
            found |= {column.other: ~rows} if column.other is not None else {}
            found[column.level] = rows
    return found


def decode(x: np.ndarray, encoded: Sequence[Column], categories: bool) -> pd.DataFrame:
    """The covariates in their own units; with `categories`, each in one column of its own name."""
    numeric, table = {c.covariate for c in encoded if c.level is None}, {}
    for column, values in zip(encoded, x.T, strict=False):
        name = column.covariate
        if column.level is None:
            table[name] = column.decode(values)
        elif name in numeric or not categories:
            # Boosting libraries refuse punctuation in names.
            short = (
                name if column.other is not None else re.sub(r"\W+", "_", f"{name}_{column.level}")
            )
            table[short + "_" * (short in table)] = column.decode(values).round()
        elif name not in table:
            rows = level_rows(x, encoded, name)
            table[name] = pd.Categorical.from_codes(np.argmax(list(rows.values()), 0), list(rows))
    return pd.DataFrame(table, index=range(len(x)))
