"""What cells mean, whatever format they came from: missing, a number, or a category.

Each column becomes numbers, dates or a pandas categorical. The work is done on its distinct
values, so it is quick for long columns.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..labels import plain
from ..table import Table, Wanted

MISSING = {"", "na", "n/a", "nan", "null", ".", "#n/a", "<na>", "\\n", "#null!"}
# These can be real categories, so they are missing only among numbers.
_MISSING_NUMBER = re.compile(r"none|missing|nil|n\.a\.|nat|[-–—?]+|\.[a-z]")
_NUMBER = (
    r"[-+−]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?"
    r"|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity)"
)
_PATTERNS = {
    mark: re.compile(_NUMBER.format(mark=mark, group=other + " '’\u00a0\u202f"))
    for mark, other in (".,", ",.")
}
_TRUTH = {"true": "1", "false": "0"}
_FEW_CODES = 10


def label(value: Any) -> str:
    """A category's name, the same for 1, 1.0 and " 1"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return " ".join(unicodedata.normalize("NFC", text).split())


def any_of(values: Any) -> str:
    """A value, or several, in words."""
    several = isinstance(values, set | range) or np.ndim(values)
    return " or ".join(map(label, values if several else [values]))


def _marks_that_fit(texts: Iterable[str]) -> list[str]:
    filled = [t for t in texts if t not in MISSING and not _MISSING_NUMBER.fullmatch(t)]
    return [mark for mark, pattern in _PATTERNS.items() if all(map(pattern.fullmatch, filled))]


def decimal_mark(columns: Iterable[Iterable[str]]) -> str | None:
    """The mark that these columns of text show, if they show just one."""
    fits = (_marks_that_fit(cell.strip().lower() for cell in set(column)) for column in columns)
    shown = {marks[0] for marks in fits if len(marks) == 1}
    return shown.pop() if len(shown) == 1 else None


def _to_number(text: str, mark: str) -> float:
    return float(re.sub(f"[^0-9a-z+\\-{mark}]", "", text.replace("−", "-")).replace(mark, "."))


def _as_number(text: str) -> float | None:
    return next((_to_number(text, m) for m, p in _PATTERNS.items() if p.fullmatch(text)), None)


class _Marks:
    """The user's marks of a missing value, which match as text, as numbers and as labels."""

    def __init__(self, marks: Collection[Any]):
        self.texts = {label(mark).lower() for mark in marks}
        self.numbers = [v for v in map(_as_number, self.texts) if v is not None]

    def mask(self, values: pd.Series, labels: dict[Any, str]) -> pd.Series:
        named = [code for code, text in labels.items() if label(text).lower() in self.texts]
        codes = self.numbers + [code for code in named if isinstance(code, Number)]
        if not codes:
            return values
        # A code such as 99.9 is a different number in a column of single precision.
        return values.mask(
            values.isin(np.array(codes, "f4" if values.dtype == "float32" else "f8"))
        )

    def has(self, text: str) -> bool:
        return text in self.texts or (bool(self.numbers) and _as_number(text) in self.numbers)


def _categories(codes: np.ndarray, names: list[str | None], like: pd.Series) -> pd.Series:
    merged, levels = pd.factorize(np.array([*names, None], object))
    return pd.Series(pd.Categorical.from_codes(merged[codes], levels), like.index, name=like.name)


def _refuse_rounded(table: Table, column: pd.Series, codes: np.ndarray, levels: Any) -> None:
    """An identifier that was stored as a float, or shown as one, has already lost digits."""
    exact = 2**24 if column.dtype == "float32" else 2**53
    limit = 10**table.id_digits if table.id_digits else None
    for k, value in enumerate(levels):
        most = limit or (exact if isinstance(value, float | np.floating) else np.inf)
        lost = isinstance(value, int | float | np.number) and abs(float(value)) >= most
        lost = lost or bool(re.fullmatch(r"\d[.,]\d+[eE]\+\d\d", str(value).strip()))
        if lost:
            raise InputError(
                f"{table.first(column.name, codes == k)}, an identifier too long for the number "
                "that holds it, so different ones may have become equal. Store it as text."
            )


def _numbers(
    table: Table, column: pd.Series, codes: np.ndarray, texts: dict[int, str]
) -> dict[int, float] | None:
    """The value of each distinct text, if all that are not missing are numbers."""
    filled = {
        k: t for k, t in texts.items() if t not in MISSING and not _MISSING_NUMBER.fullmatch(t)
    }
    if filled and set(filled.values()) <= _TRUTH.keys():
        filled = {k: _TRUTH[text] for k, text in filled.items()}
    fits = [m for m in _marks_that_fit(filled.values()) if table.decimal in (None, m)]
    if not fits:
        return None
    marked = (
        [k for k, text in filled.items() if "." in text or "," in text] if len(fits) == 2 else []
    )
    if marked and (table.either_mark or any("," in filled[k] for k in marked)):
        line = column.index[(codes == marked[0]).argmax()]
        raise InputError(
            f"{table.name}, {table.place} {line}: {filled[marked[0]]!r} in column {column.name!r} "
            "may hold a decimal mark or a thousands mark. Set decimal to '.' or ','."
        )
    return {k: _to_number(text, fits[0]) for k, text in filled.items()}


def _interpret(
    table: Table, column: pd.Series, wanted: Wanted, marks: _Marks, from_file: bool
) -> pd.Series:
    name, labels = plain(column.name), table.labels.get(column.name, {})
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if name not in wanted.names:
        return column
    if column.dtype.kind in "mM" or (column.dtype.kind in "biuf" and name not in wanted.verbatim):
        return column if column.dtype.kind in "mM" else marks.mask(column, labels)
    codes, levels = pd.factorize(
        marks.mask(column, labels) if column.dtype.kind in "iuf" else column
    )
    if (
        pd.api.types.infer_dtype(levels).startswith(("date", "time", "period"))
        and name not in wanted.verbatim
    ):
        return column
    if name in wanted.identifiers:
        _refuse_rounded(table, column, codes, levels)
    names = [label(level) for level in levels]
    lower = [text.lower() for text in names]
    # In a frame, missing values are the user's to mark: "NA" may be North America.
    gone = [text in (MISSING if from_file else {""}) or marks.has(text) for text in lower]
    categories: list[str | None] = [None if g else n for n, g in zip(names, gone, strict=True)]
    if name in wanted.identifiers or declared:
        return _categories(codes, categories, column)
    numeric = (k for k, value in enumerate(levels) if isinstance(value, Number | np.bool_))
    stored = {k: float(levels[k]) for k in numeric if not gone[k]}
    texts = {k: text for k, text in enumerate(lower) if k not in stored and not gone[k]}
    parsed = _numbers(table, column, codes, texts)
    found = stored | (parsed or {})
    if parsed is None or (texts and not found):
        return _categories(codes, categories, column)
    if name in wanted.codes and max(map(abs, found.values()), default=0) >= 1e15:
        return _categories(codes, categories, column)
    # In a frame, astype(str) is a common way to mark a few codes as categories.
    if (
        not from_file
        and not stored
        and len(found) <= _FEW_CODES
        and all(t.isdigit() for t in texts.values())
    ):
        return _categories(codes, categories, column)
    values = np.full(len(levels) + 1, np.nan)
    values[list(found)] = list(found.values())
    return marks.mask(pd.Series(values[codes], column.index, name=column.name), labels)


def interpret(
    table: Table, wanted: Wanted, marks: Collection[Any] = (), from_file: bool = True
) -> Table:
    """The table, with each column in its final type."""
    columns = [table.frame.iloc[:, k] for k in range(table.frame.shape[1])]
    if table.decimal is None:
        numeric = wanted.names - wanted.identifiers
        text = (c for c in columns if c.dtype.kind == "O" and plain(c.name) in numeric)
        heads = ([cell for cell in c.head(2000) if isinstance(cell, str)] for c in text)
        table = replace(table, decimal=decimal_mark(heads))
    typed = [_interpret(table, column, wanted, _Marks(marks), from_file) for column in columns]
    frame = pd.DataFrame(
        {k: column.array for k, column in enumerate(typed)}, table.frame.index, copy=False
    )
    frame.columns = table.frame.columns
    declared = (plain(c.name) for c in columns if isinstance(c.dtype, pd.CategoricalDtype))
    return replace(table, frame=frame, declared=frozenset(declared))
