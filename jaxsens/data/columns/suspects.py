"""Values that are probably not what they seem: codes for missing, units, dates, identifiers."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...runtime import limits
from ..labels import plain
from ..table import Table
from .cells import MISSING, label

_ID_NAME = re.compile(
    r"(^|[ _.])(id|uid|index|seqn|key)$|^(pid|hhid|caseid|personid|unnamed: \d+)$"
)
_NO_ANSWER = re.compile(
    r"refus|declin|(don.?t|do not|not) know|unknown|missing|not (applicable|asked|stated|"
    r"ascertained|recorded|available)|no (answer|response)|^(n/?a|dk|inap|skip(ped)?)$"
)
_NINES = np.array([10.0**k - 1 for k in range(1, 11)])
_CODES = np.r_[
    _NINES, _NINES[1:] - 1, _NINES[1:] - 2, _NINES[1:] * 8 / 9, _NINES[1:] * 7 / 9, _NINES[1:] + 0.9
]
_CODES = np.r_[_CODES, -_CODES, -1, -7, -8].round(1)
_DECORATED = re.compile(r"[-+−(]?[$€£¥]? ?-?[\d.,]*\d ?[%$€£)]?")
_WITH_UNIT = re.compile(
    r"[<>≤≥~]?=? ?([A-Z]{3} )?[-+−]?[\d.,]*\d\+? ?([^\W\d_]|[°µ/]).{0,15}|[<>≤≥~]?=? ?[\d.,]+\+?"
)
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
    r"|\d\d?[- ]?[a-z]{3,9}[- ]?(\d\d){1,2}"
    r"|[a-z]{3,9} \d\d?, \d{4})([ t]\d\d?:.*)?|\d\d?:\d\d(:\d\d)?",
    re.IGNORECASE,
)
_MANY_LEVELS = 12
_RARE, _COMMONER = 0.02, 5  # A share of the rows; and how many times that a common level has.
_MARK_IT = "File(missing_marks=) or --na"


def refuse_identifier(name: Any, table: Table, values: np.ndarray, numeric: bool) -> None:
    """`values` are numbers, or the codes of categories; none is missing."""
    if numeric and not (values[:1000] == values[:1000].round()).all():
        return
    distinct = pd.unique(values).size
    if numeric:
        whole = distinct == values.size >= 30 and bool((values == values.round()).all())
        found = whole and (np.ptp(values) < 2 * distinct or bool(_ID_NAME.search(plain(name))))
    else:
        found = distinct >= 30 and distinct > values.size / 2
    if found:
        raise InputError(
            f"Covariate {name!r} looks like an identifier: {distinct} different values in "
            f"{values.size} rows of {table.name}. Remove it from the covariates."
        )


def refuse_spoiled_numbers(name: Any, table: Table, notes: list[str]) -> None:
    """Numbers with a typo or a unit, and dates, must not turn into categories unnoticed."""
    values = table.column(name)
    dated = f"Covariate {name!r} holds dates or times. Convert it to a number, such as age."
    if not isinstance(values.dtype, pd.CategoricalDtype):
        if values.dtype.kind not in "biuf":
            raise InputError(dated)
        return
    counts = values.value_counts()
    counts, fix = (
        counts[counts > 0],
        "Make the column numeric, or list it in categorical= (--categorical).",
    )

    def most_match(pattern: re.Pattern[str]) -> bool:
        return bool(
            counts[[bool(pattern.fullmatch(t)) for t in counts.index]].sum() > counts.sum() / 2
        )

    if most_match(_DATE):
        raise InputError(dated)
    odd = [text for text in counts.index if not re.fullmatch(r"-?\d+([.,]\d+)?", text)]
    if not odd and len(counts) > _MANY_LEVELS:
        notes.append(
            f"Covariate {name!r} is stored as {len(counts)} categories that look like numbers. "
            f"{fix}"
        )
    spoiled = most_match(_DECORATED) and plain(name) not in table.declared
    if odd and (spoiled or (len(counts) > _MANY_LEVELS and most_match(_WITH_UNIT))):
        raise InputError(
            f"{table.first(name, values.isin(odd))}, among what look like numbers. {fix}"
        )
    check_spelling(name, table, notes)
    for text in (t for t in counts.index if t.lower() in MISSING):
        notes.append(
            f"Covariate {name!r} has {text!r} as a category. If it means missing, make it NaN."
        )


def _one_slip(first: str, second: str) -> bool:
    """Whether a letter was dropped, added, changed or swapped, in a word long enough to tell.

    Digits, signs and short words name real levels: site 1 and site 2, stage II and stage III.
    """
    pairs = list(zip(first.split(), second.split(), strict=False))
    differing = [pair for pair in pairs if pair[0] != pair[1]]
    if first.count(" ") != second.count(" ") or len(differing) != 1:
        return first != second and first.replace(" ", "") == second.replace(" ", "")
    one, other = differing[0]
    start = len(os.path.commonprefix([one, other]))
    end = len(os.path.commonprefix([one[start:][::-1], other[start:][::-1]]))
    a, b = (word[start : len(word) - end] for word in (one, other))
    near = max(len(a), len(b)) == 1 or (len(a) == 2 and a == b[::-1])
    return near and (a + b).isalpha() and max(len(one), len(other)) >= 4


def check_spelling(name: Any, table: Table, notes: list[str]) -> None:
    """Note a level that is a stray stop, or if it is rare one typing slip, from another."""
    if not isinstance((values := table.column(name)).dtype, pd.CategoricalDtype):
        return
    counts, first = values.value_counts(), dict[str, str]()
    counts = counts[counts > 0].head(limits.MAX_LEVELS)
    for text, count in counts.items():
        # Signs stay, since "A+" is not "A-".
        twin = first.setdefault(text.rstrip(".,;: "), text)
        if twin == text and count <= max(2, _RARE * counts.sum()):
            common = counts.index[counts >= _COMMONER * count]
            twin = next((other for other in common if _one_slip(plain(text), plain(other))), text)
        if twin != text:
            notes.append(
                f"Column {name!r} has both {twin!r} and {text!r} as categories, the second in "
                f"{count} of its rows. If they are one, retype it."
            )


def refuse_dates_as_times(name: Any, table: Table, notes: list[str]) -> None:
    """A time runs from each person's own start, which a date does not."""
    values = table.column(name).dropna()
    fix = "Give the time since each person's start, as a number: the date less the start's date."
    if values.dtype.kind == "m":
        raise InputError(
            f"The time {name!r} is a duration with units. Convert it to a number, such as days."
        )
    if values.dtype.kind in "iuf" and values.size:
        low, high = values.min(), values.max()
        dated = 19_000_101 <= low <= high <= 21_001_231 and values.mod(100).between(1, 31).all()
        if not dated and 10_000 < low < high < min(1.5 * low, 50_000):
            notes.append(
                f"The time {name!r} runs from {low:g} to {high:g}, as dates stored as day numbers "
                f"do. It was used as it is. {fix}"
            )
    else:
        dated = values.dtype.kind == "M" or any(_DATE.fullmatch(str(v)) for v in values.head(20))
    if dated:
        raise InputError(f"The time {name!r} of {table.name} holds dates or clock times. {fix}")


def check_codes(name: Any, table: Table, values: np.ndarray, notes: list[str]) -> None:
    """In a numeric column, refuse a labelled non-answer, and note a likely code for one."""
    labels = table.labels.get(table.column(name).name, {})
    for code, text in labels.items():
        if (
            _NO_ANSWER.search(plain(text))
            and isinstance(code, int | float | np.number)
            and (values == code).any()
        ):
            raise InputError(
                f"{table.first(name, values == code)}, which is labelled {text!r}. Mark it as "
                f"missing with {_MARK_IT}, or recode it."
            )
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    if not np.isin(np.round([low, high], 1), _CODES).any():
        return
    coded = np.isin(values.round(4), _CODES) & (np.abs(values) > (0 if low < 0 else 8))
    for end, sign in ((high, 1), (low, -1)):
        # Codes such as 997 to 999 come together; smaller ones may be real values.
        own = coded & (np.abs(values - end) <= 0.3 * abs(end))
        rest = values[~own & ~np.isnan(values) & ~(coded & (np.abs(values) > 90))]
        if not own.any() or not rest.size or np.ptp(rest) == 0:
            continue
        gap = (sign * values[own]).min() - (sign * rest).max()
        negative = end < 0 <= rest.min() and (end < -1 or rest.min() >= 1 or np.ptp(rest) > 10)
        if negative or gap > np.ptp(rest) * (0.5 if own.sum() > 2 else 3):
            notes.append(
                f"Column {name!r} of {table.name} holds {label(end)} in {(values == end).sum()} "
                f"rows, apart from its other values ({rest.min():g} to {rest.max():g}). It was "
                "used as a "
                f"number. If it means missing, mark it with {_MARK_IT}."
            )
