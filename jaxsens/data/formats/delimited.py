"""Delimited text as people save it.

A quick scan proves that every line is one row of the header's width, while pandas parses
only the columns in use. Any other file is read row by row, which can name the line at fault.
"""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import partial
from itertools import dropwhile, islice
from typing import IO, Any, NamedTuple

import pandas as pd

from ...errors import InputError
from ..columns.cells import MISSING, decimal_mark
from ..labels import plain
from ..table import Table, Wanted
from .encoding import decode
from .rows import Row, collect, filled, find_header
from .scan import Lines, is_utf8, regular_lines

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

_HEAD_BYTES, _HEAD_ROWS = 1 << 18, 2000
_SPELLINGS = {form for mark in MISSING for form in (mark, mark.upper())} | {"NaN"}


class _Layout(NamedTuple):
    """How a file is laid out.

    Attributes:
        line: where the header starts.
        head: the first rows under it.
    """

    delimiter: str
    header: list[str]
    line: int
    head: list[Row]


def _reader(lines: Any, delimiter: str) -> Any:
    # R's space-separated tables escape a quote with a backslash.
    escape = "\\" if delimiter == " " else None
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, escapechar=escape)


def _rows(lines: Any, delimiter: str, name: str) -> Iterator[Row]:
    """Rows with the lines that they start on."""
    reader, start = _reader(lines, delimiter), 1
    fix = "Close or remove the quote that opens there."
    try:
        for cells in reader:
            if reader.line_num > start:
                # A cell may hold line breaks, but not lines that are rows themselves.
                inside = [line for cell in cells for line in cell.split("\n")[1:]]
                if any(line.count(delimiter) >= max(len(cells) - 1, 1) for line in inside):
                    raise InputError(
                        f"{name}, line {start}: a quoted cell swallows the rows after it. {fix}"
                    )
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {start}: {error}. {fix}") from None


def _delimiter(text: str, wanted: set[str]) -> str:
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    if declared:
        return declared[1]

    def fit(delimiter: str) -> tuple[int, bool, int, bool]:
        rows = list(islice(_reader(io.StringIO(text[:100_000], newline=None), delimiter), 200))
        named = max((len(wanted & set(map(plain, row))) for row in rows[:50]), default=0)
        alike = max((n for width, n in Counter(map(len, rows)).items() if width > 1), default=0)
        # Decimal commas can be as regular as the delimiter, so a comma loses ties.
        return named, bool(alike) and delimiter != " ", alike, (delimiter != ",") == bool(alike)

    return max(",;\t| ", key=fit)


def _layout(text: str, whole: bool, wanted: set[str], name: str) -> _Layout:
    delimiter = _delimiter(text, wanted)
    rows = list(islice(_rows(io.StringIO(text, newline=None), delimiter, name), _HEAD_ROWS))
    rows = [row for row in (rows if whole else rows[:-1] or rows) if any(map(filled, row[1]))]
    start = find_header(rows, wanted, name)
    (line, cells), head = rows[start], rows[start + 1 :]
    header = [cell.strip() for cell in cells]
    if head and Counter(len(row) for _, row in head).most_common(1)[0][0] == len(header) + 1:
        # R writes row names with no header. They are quoted or count up, unlike a split number.
        firsts, lines = [row[0] for _, row in head], text.splitlines()
        counted = firsts == [str(k + 1) for k in range(len(firsts))]
        quoted = all(lines[number - 1].startswith('"') for number, _ in head[:20])
        if (
            (counted or quoted)
            and len(set(firsts)) == len(firsts)
            and any(r[-1].strip() for _, r in head)
        ):
            header.insert(0, "")
    return _Layout(delimiter, header, line, head)


def _skip_header(file: IO[bytes], layout: _Layout) -> bytes:
    return b"".join(file.readline() for _ in range(layout.line))


def _scan(opener: Opener, layout: _Layout) -> Lines | None:
    with opener() as file:
        # A lone carriage return ends a line too, so rows would be skipped with the header.
        if len(_skip_header(file, layout).splitlines()) != layout.line:
            return None
        return regular_lines(file, layout.delimiter, len(layout.header))


def _parse_quickly(
    opener: Opener, layout: _Layout, wanted: Wanted, decimal: str | None
) -> pd.DataFrame | None:
    keep = [k for k, cell in enumerate(layout.header) if plain(cell) in wanted.read]
    if not keep or len(layout.header) < 2 or not layout.delimiter.isascii():
        return None
    text = {k for k in keep if plain(layout.header[k]) in wanted.verbatim}
    numeric = [k for k in keep if plain(layout.header[k]) in wanted.names - wanted.verbatim]
    head = [[row[k] for _, row in layout.head if k < len(row)] for k in numeric]
    decimal = decimal or decimal_mark(head)
    mark = decimal or (None if layout.delimiter == ";" else ".")

    def parse(padded: bool) -> pd.DataFrame | None:
        with opener() as file, warnings.catch_warnings(), suppress(ValueError):
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            _skip_header(file, layout)
            return pd.read_csv(
                file, sep=layout.delimiter, header=None, usecols=keep, skipinitialspace=padded,
                decimal=mark or ".", dtype=dict.fromkeys(text if mark else keep, object),
                keep_default_na=False, na_values=list(_SPELLINGS), skip_blank_lines=False,
                escapechar="\\" if layout.delimiter == " " else None,
            )  # fmt: skip
        return None

    # Skipping spaces can halve pandas' speed, so it is done only for a file that needs it.
    with opener() as file:
        _skip_header(file, layout)
        start = io.BytesIO(file.read(_HEAD_BYTES) + file.readline())
    expected = regular_lines(start, layout.delimiter, len(layout.header))
    if expected is None:
        return None
    with ThreadPoolExecutor(1) as pool:
        scanning = pool.submit(_scan, opener, layout)
        frame, lines = parse(expected.padded), scanning.result()
    if lines is not None and lines.padded != expected.padded:
        frame = parse(lines.padded)
    if frame is None or lines is None or len(frame) != lines.rows:
        return None
    # Only a row-by-row reading can tell an empty row from one that lacks just these columns.
    if frame.iloc[:, 0].isna().any() and frame.isna().all(axis=1).any():
        return None
    frame.index, frame.columns = (
        pd.RangeIndex(lines.rows) + layout.line + 1,
        [layout.header[k] for k in keep],
    )
    frame.attrs["decimal"] = decimal
    return frame


def read(
    opener: Opener, name: str, wanted: Wanted, encoding: str | None, decimal: str | None
) -> Table:
    notes: list[str] = []
    with opener() as file:
        as_it_is = encoding is None and is_utf8(file)
    if not as_it_is:
        with opener() as file:
            opener = partial(io.BytesIO, decode(file.read(), encoding, name, notes).encode())
    with opener() as file:
        start = file.read(_HEAD_BYTES) + file.readline()
        whole = not file.read(1)
    layout = _layout(start.removeprefix(codecs.BOM_UTF8).decode(), whole, wanted.names, name)
    frame = _parse_quickly(opener, layout, wanted, decimal)
    if frame is None:
        with opener() as file:
            rows = _rows(io.TextIOWrapper(file, "utf-8-sig"), layout.delimiter, name)
            rows = dropwhile(lambda row: row[0] <= layout.line, rows)
            frame = collect(rows, layout.header, wanted.read, name, "line")
    return Table(
        frame, name, "line", tuple(layout.header), notes=tuple(notes),
        decimal=decimal or frame.attrs.pop("decimal", None), either_mark=layout.delimiter == ";",
    )  # fmt: skip
