"""Delimited text as people save it: any encoding, delimiter and decimal mark."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

import pandas as pd

from ..errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "na", "n/a", "nan", "null", ".", "#n/a", "<na>", "\\n", "#null!"}
# These can be real categories, so they are missing only among numbers.
_MISSING_NUMBER = r"none|missing|nil|n\.a\.|nat|[-–—?]+|\.[a-z]"
_NUMBER = (
    r"[-+−]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?"
    r"|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity)"
)
_PATTERNS = {
    mark: _NUMBER.format(mark=mark, group=other + " '’\u00a0\u202f") for mark, other in (".,", ",.")
}


def decode(data: bytes, encoding: str | None, name: str, notes: list[str]) -> str:
    """The file's text. A guessed code page is reported in `notes`."""
    encoding = encoding or next((code for mark, code in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"{name} cannot be read as {encoding}: {error}. Name its encoding."
            ) from None
        text = _guess(data, name, notes)
    if "\x00" in text:
        raise InputError(f"{name} is not a text table. Save it as CSV, Parquet, Stata or Excel.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _guess(data: bytes, name: str, notes: list[str]) -> str:
    from charset_normalizer import from_bytes

    lenient = data.decode("utf-8", "replace")
    damaged = lenient.count("\ufffd")
    if len(re.findall("[^\x00-\x7f]", lenient)) >= 2 * damaged:
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(
            f"{name}, line {line}: a byte that is not UTF-8, as the rest is. Retype that cell."
        )
    # Tables are mostly digits, so detection is weak: isolated accents mean Western text.
    western = not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data)
    match = None if western else from_bytes(data).best()
    if match is None and not western:
        raise InputError(f"{name} is not UTF-8 and its encoding is unclear. Name its encoding.")
    encoding = "cp1252" if match is None else match.encoding
    notes.append(
        f"{name} is not UTF-8 and was read as {encoding}; set the encoding if labels look wrong."
    )
    return data.decode(encoding)


def split_rows(text: str, name: str) -> tuple[Iterator[tuple[int, list[str]]], str]:
    """Numbered rows, and the delimiter."""

    def reader(delimiter: str, text: str) -> Any:
        return csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )

    def fit(delimiter: str) -> tuple[int, bool]:
        widths = Counter(len(row) for row in islice(reader(delimiter, text[:100_000]), 200))
        # Decimal commas can be as regular as the delimiter, so a comma loses ties.
        return max((n for width, n in widths.items() if width > 1), default=0), delimiter != ","

    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    delimiter = declared[1] if declared else max(",;\t|", key=fit)
    if not declared and fit(delimiter)[0] == 0:
        delimiter = ","

    def rows() -> Iterator[tuple[int, list[str]]]:
        lines = reader(delimiter, text)
        try:
            for row in islice(lines, bool(declared), None):
                yield lines.line_num, row
        except csv.Error as error:
            raise InputError(
                f"{name}, line {lines.line_num}: {error}. Look for an open quote."
            ) from None

    return rows(), delimiter


def _to_numbers(cells: pd.Series, mark: str) -> pd.Series:
    plain = cells.str.replace("−", "-").str.replace(f"[^0-9a-z+\\-{mark}]", "", regex=True)
    return plain.str.replace(mark, ".").astype(object).astype(float)


def parse_columns(
    frame: pd.DataFrame, name: str, delimiter: str, decimal: str | None, missing: Collection[str]
) -> pd.DataFrame:
    """Turn columns of text into numbers where every filled cell is one."""
    marks = _MISSING | {str(mark).strip().lower() for mark in missing}
    columns, numeric = [], {}
    for position in range(frame.shape[1]):
        text = frame.iloc[:, position].astype(str).str.strip()
        lower = text.str.lower()
        columns.append(text.mask(lower.isin(marks)))
        filled = lower[~lower.isin(marks)]
        if len(filled) and filled.isin(["true", "false"]).all():
            filled = filled.map({"true": "1", "false": "0"})
        filled = filled[~filled.str.fullmatch(_MISSING_NUMBER)]
        fits = [m for m in decimal or ".," if filled.str.fullmatch(_PATTERNS[m]).all()]
        if fits and (len(filled) or columns[-1].isna().all()):
            numeric[position] = filled, fits
    shown = {fits[0] for _, fits in numeric.values() if len(fits) == 1}
    for position, (filled, fits) in numeric.items():
        marked = filled[filled.str.contains("[.,]")] if len(fits) == 2 else filled[:0]
        if len(marked):
            if len(shown) == 1:
                fits = list(shown)
            elif delimiter == ";" or filled.str.contains(",").any():
                raise InputError(
                    f"{name}, line {marked.index[0]}: {marked.iloc[0]!r} in column "
                    f"{frame.columns[position]!r} may hold a decimal mark or a thousands mark. "
                    "Set decimal to '.' or ','."
                )
        columns[position] = _to_numbers(filled, fits[0]).reindex(frame.index)
    return pd.concat(columns, axis=1) if columns else frame
