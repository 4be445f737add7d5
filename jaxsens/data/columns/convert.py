"""Checks and conversions of single columns, for the role that each plays."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..labels import plain
from ..sample import OTHER_ARM
from ..table import Table
from .cells import label

_BINARY = ({"0": 0, "1": 1}, {"false": 0, "true": 1}, {"no": 0, "yes": 1}, {"n": 0, "y": 1})
# Value labels that say which way round a 0/1 column is.
_NO = re.compile(r"(no|n|not|non|false|control|placebo|untreated|unexposed|censored|alive)\b.*")
_YES = re.compile(r"(yes|y|true|treat(ed|ment)|intervention|exposed|event|dead|died|death)")


def levels(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each cell's level, or -1 if it is missing, and the levels' names in order of appearance."""
    codes, found = pd.factorize(values)
    return codes, [label(level) for level in found]


def is_numeric(values: pd.Series) -> bool:
    return bool(values.dtype.kind in "biuf")


def _two_valued(names: list[str]) -> np.ndarray | None:
    """0/1 for each of these names, if they are usual spellings of a binary column."""
    for coding in _BINARY:
        if set(map(plain, names)) <= coding.keys():
            return np.array([coding[plain(name)] for name in names])
    return None


def is_yes_or_no(table: Table, name: Any) -> bool:
    return _two_valued(levels(table.column(name))[1]) is not None


def has_labels(table: Table, name: Any) -> bool:
    """Whether every value of a column of codes has a label."""
    return is_numeric(table.column(name)) and not is_numeric(table.labelled(name))


def numbers(table: Table, name: Any) -> np.ndarray:
    """A column of finite numbers; missing cells are NaN."""
    values = table.column(name)
    if is_numeric(values):
        result = values.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, names = levels(values)
        found = _two_valued(names)
        if found is None:
            found = pd.to_numeric(pd.Series(names, dtype=object), errors="coerce").to_numpy(float)
        result = np.append(found, np.nan)[codes]
        if (np.isnan(result) & (codes >= 0)).any():
            raise InputError(
                f"{table.first(name, np.isnan(result) & (codes >= 0))}, which is not a number. "
                "Convert the column to plain numbers, or mark that value as missing (--na)."
            )
    if np.isinf(result).any():
        raise InputError(
            f"{table.first(name, np.isinf(result))}. Replace or remove infinite values."
        )
    return np.asarray(result)


def marks_value(table: Table, name: Any, value: Any, option: str, notes: list[str]) -> np.ndarray:
    """Which rows hold `value`, as a code or as its label, in any letter case."""
    column, texts = table.column(name), table.labels.get(table.column(name).name, {})
    codes, names = levels(column)
    wanted, shown = plain(label(value)), {label(code): label(text) for code, text in texts.items()}
    wanted = {"true": "1", "false": "0"}.get(wanted, wanted) if set(names) <= {"0", "1"} else wanted
    as_numbers = pd.to_numeric(pd.Series([*names, wanted], dtype=object), errors="coerce").to_numpy(
        float
    )
    for hits in (
        [plain(n) == wanted for n in names],
        [plain(shown.get(n, "")) == wanted for n in names],
        (as_numbers[:-1] == as_numbers[-1]) & (abs(as_numbers[-1]) < 1e15),
        [{"True": "1", "False": "0"}.get(n) == wanted for n in names],
    ):
        spellings = [n for n, hit in zip(names, hits, strict=True) if hit]
        if len(spellings) > 1:
            notes.append(
                f"In column {name!r}, {' and '.join(map(repr, spellings[:4]))} were taken as one "
                "value."
            )
        if spellings:
            return np.asarray(np.append(hits, False)[codes])
    seen = ", ".join(repr(n) + f" ({shown.get(n)})" * (n in shown) for n in names[:10])
    raise InputError(f"Column {name!r} never holds {value!r}. Set {option} to one of {seen}.")


def marks_any(table: Table, name: Any, values: Any, option: str, notes: list[str]) -> np.ndarray:
    """Which rows hold one of a list of values, or a single one. Text may list them, as "1,2"."""
    listed = list(values) if isinstance(values, set | range) or np.ndim(values) else [values]
    if not listed:
        raise InputError(f"{option} needs at least one value of {name!r}.")
    found, problems = [], []
    for value in listed:
        try:
            found.append(marks_value(table, name, value, option, notes))
        except InputError as error:
            if isinstance(values, str) and "," in values:
                return marks_any(table, name, values.split(","), option, notes)
            problems.append(error)
    if not found:
        raise problems[0]
    notes += map(str, problems)
    return np.asarray(np.any(found, 0))


def disagreement(table: Table, name: Any, low: Any = 0, high: Any = 1) -> str | None:
    """A value label that says yes for the lower of two codes, or no for the higher."""
    for code, text in table.labels.get(table.column(name).name, {}).items():
        if (code == low and _YES.fullmatch(plain(text))) or (
            code == high and _NO.fullmatch(plain(text))
        ):
            return f"Column {name!r} of {table.name} labels the code {label(code)} as {text!r}"
    return None


def flags(table: Table, name: Any, option: str, meaning: str) -> np.ndarray:
    """A column of the usual spellings of yes and no, by its codes or else by its labels."""
    fix = f"Say which {meaning} with {option}= (--{option.replace('_', '-')})."
    for column in (table.column(name), table.labelled(name)):
        codes, names = levels(column)
        coded = _two_valued(names)
        if coded is not None:
            if is_numeric(column) and (problem := disagreement(table, name)):
                raise InputError(f"{problem}. {fix}")
            return np.asarray(np.append(coded, 0)[codes] == 1)
    *first, last = map(repr, sorted(names)[:10])
    raise InputError(
        f"Column {name!r} holds {', '.join(first)}{' and ' * bool(first)}{last}. {fix}"
    )


def arm_names(table: Table, name: Any) -> list[str]:
    """The treatment's values, one spelling of each."""
    return sorted({plain(n): n for n in reversed(levels(table.column(name))[1])}.values())


def treatment(
    table: Table, name: Any, treated: Any, control: Any, notes: list[str]
) -> tuple[np.ndarray, tuple[str, str]]:
    """The treatment as 0, 1 or `OTHER_ARM`, and the two arms' names."""
    arms = arm_names(table, name)
    if len(arms) < 2 or (len(arms) > 2 and (treated is None or control is None)):
        shown = ", ".join(map(repr, arms[:6])) + (", ..." if len(arms) > 6 else "")
        fix = "Name the two to compare with treated= and control= (--treated, --control)."
        raise InputError(
            f"Treatment column {name!r} must hold exactly two arms, but has {len(arms)} distinct "
            f"values ({shown}). {fix if len(arms) > 2 else 'Give the rows of both arms.'}"
        )
    zero = None if control is None else marks_value(table, name, control, "control", notes)
    if treated is not None:
        one = marks_value(table, name, treated, "treated", notes)
    else:
        one = flags(table, name, "treated", "is the treated arm") if zero is None else ~zero
    zero = ~one if zero is None else zero
    if (zero & one).any():
        raise InputError(f"treated and control are the same arm of {name!r}. Name two arms.")
    first, second = (label(table.labelled(name).iloc[rows.argmax()]) for rows in (zero, one))
    return np.where(one, 1, np.where(zero, 0, OTHER_ARM)).astype(np.int32), (first, second)


def weights(table: Table, name: Any, what: str = "Weights") -> np.ndarray:
    """Survey weights or counts; ones if there is no column."""
    values = np.ones(len(table.frame)) if name is None else numbers(table, name)
    if (values < 0).any():
        raise InputError(f"{table.first(name, values < 0)}. {what} must not be negative.")
    if not values.any():
        raise InputError(f"Column {name!r} is all zeros. {what} must be positive in some rows.")
    return values


def counts(table: Table, name: Any) -> np.ndarray:
    values = weights(table, name, "Counts")
    if (values != values.round()).any():
        raise InputError(
            f"{table.first(name, values != values.round())}. Counts are whole numbers of people; "
            "for survey weights use weights= (--weights)."
        )
    return values


def probabilities(table: Table, name: Any) -> np.ndarray:
    """A known propensity."""
    values = numbers(table, name)
    outside = (values <= 0) | (values >= 1)
    if outside.any():
        raise InputError(
            f"{table.first(name, outside)}. A propensity must lie strictly between 0 and 1."
        )
    return values
