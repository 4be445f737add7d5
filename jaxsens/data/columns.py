"""Checks and conversions of single columns."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .table import Table, plain

_BINARY = ({"0": 0, "1": 1}, {"false": 0, "true": 1}, {"no": 0, "yes": 1}, {"n": 0, "y": 1})


def label(value: Any) -> str:
    """A category's name, the same for 1, 1.0 and " 1"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return " ".join(unicodedata.normalize("NFC", str(value)).split())


def labels(values: pd.Series) -> np.ndarray:
    """Each cell's category, or None where it is missing."""
    codes, levels = pd.factorize(values)
    return np.array([*(label(level) or None for level in levels), None], dtype=object)[codes]


def is_numeric(values: pd.Series) -> bool:
    kinds = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")
    return pd.api.types.infer_dtype(values, skipna=True) in kinds


def is_missing(values: pd.Series) -> np.ndarray:
    return np.asarray(values.isna() if is_numeric(values) else pd.isna(labels(values)))


def _two_valued(names: np.ndarray) -> np.ndarray | None:
    """0/1 for the usual spellings of a binary column."""
    seen = {name: plain(name) for name in pd.unique(names)}
    for coding in _BINARY:
        if set(seen.values()) <= coding.keys():
            return np.asarray(pd.Series(names).map({k: coding[v] for k, v in seen.items()}))
    return None


def numbers(table: Table, name: Any) -> np.ndarray:
    """A column of finite numbers; missing cells are NaN."""
    values = table.column(name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if not is_numeric(values):
        binary = _two_valued(labels(values))
        if binary is not None:
            return binary.astype(float)
        text = pd.to_numeric(values.astype(str), errors="coerce").isna() & values.notna()
        raise InputError(
            f"{table.first(name, text if text.any() else values.notna())}, which is not a "
            "number. Convert the column to plain numbers."
        )
    result = values.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(result).any():
        raise InputError(
            f"{table.first(name, np.isinf(result))}. Replace or remove infinite values."
        )
    return np.asarray(result)


def marks_value(table: Table, name: Any, value: Any, option: str) -> np.ndarray:
    """Which rows hold `value`, as a code or as its label."""
    for column in (table.column(name), table.labelled(name)):
        names = labels(column)
        for same in (str, plain):
            matches = [n for n in pd.unique(names) if same(n) == same(label(value))]
            if matches:
                return np.isin(names, matches)
    seen = ", ".join(map(repr, pd.unique(names)[:10]))
    raise InputError(f"Column {name!r} never holds {value!r}. Set {option} to one of {seen}.")


def treatment(table: Table, name: Any, treated: Any) -> np.ndarray:
    """The treatment as 0/1."""
    names = labels(table.column(name))
    levels = sorted({plain(n) for n in pd.unique(names)})
    if len(levels) != 2:
        shown = ", ".join(map(repr, levels[:6])) + (", ..." if len(levels) > 6 else "")
        raise InputError(
            f"Treatment column {name!r} must hold exactly two arms, but has {len(levels)} "
            f"distinct values ({shown}). Give the rows of one treated and one control arm."
        )
    if treated is not None:
        hit = marks_value(table, name, treated, "treated")
        same = [n for n in pd.unique(names) if plain(n) == plain(names[hit][0])]
        return np.isin(names, same).astype(np.int32)
    coded = _two_valued(names)
    if coded is None:
        raise InputError(
            f"Treatment column {name!r} holds {levels[0]!r} and {levels[1]!r}. Say which is "
            "the treated arm with treated= (--treated)."
        )
    return coded.astype(np.int32)


def weights(table: Table, name: Any) -> np.ndarray:
    """Survey weights that sum to 1; equal ones if there is no column."""
    values = np.ones(len(table.frame)) if name is None else numbers(table, name)
    if (values < 0).any():
        raise InputError(f"{table.first(name, values < 0)}. Weights must not be negative.")
    if not values.any():
        raise InputError(f"Weight column {name!r} is all zeros. Give some rows a positive weight.")
    return np.asarray(values / values.sum())


def probabilities(table: Table, name: Any) -> np.ndarray:
    """A known propensity."""
    values = numbers(table, name)
    outside = (values <= 0) | (values >= 1)
    if outside.any():
        raise InputError(
            f"{table.first(name, outside)}. A propensity must lie strictly between 0 and 1."
        )
    return values
