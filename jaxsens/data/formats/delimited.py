"""Delimited text as people save it.

A quick scan proves that every line is one row of the header's width, and then pandas parses
only the columns in use. Any other file is read row by row, which can name the line at fault.
"""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from itertools import dropwhile, islice
from typing import IO, Any, NamedTuple

import pandas as pd

from ...errors import InputError
from ..cells import MISSING, decimal_mark
from ..table import Table, Wanted, plain
from .encoding import decode
from .rows import Row, collect, filled, find_header

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

_HEAD_BYTES, _HEAD_ROWS, _CHUNK = 1 << 18, 2000, 1 << 22
_SPELLINGS = {form for mark in MISSING for form in (mark, mark.upper())} | {"NaN"}


class _Layout(NamedTuple):
    """How a file is laid out.

    Attributes:
        line: the header's last line.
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


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    """Whole lines, some megabytes at a time."""
    while chunk := file.read(_CHUNK):
        yield chunk + file.readline()


def _is_utf8(opener: Opener) -> bool:
    with opener() as file:
        for chunk in _chunks(file):
            try:
                if (
                    b"\0" in chunk
                    or chunk.endswith(b"\x1a")
                    or not (chunk.isascii() or chunk.decode())
                ):
                    return False
            except UnicodeError:
                return False
    return True


def _regular_lines(file: IO[bytes], layout: _Layout) -> int | None:
    """How many lines there are, if each is one full row."""
    delimiter, count = layout.delimiter.encode(), 0
    line = delimiter * (len(layout.header) - 1) + b"\n"
    others = bytes(set(range(256)) - set(delimiter + b'"\r\n'))
    for chunk in _chunks(file):
        skeleton = chunk.translate(None, others).replace(b"\r\n", b"\n") + b"\n" * (chunk[-1] != 10)
        if b'"' in skeleton:
            skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton.replace(b'""', b""))
        lines = len(skeleton) // len(line)
        if skeleton != line * lines:
            return None
        count += lines
    return count


def _parse_quickly(
    opener: Opener, layout: _Layout, wanted: Wanted, decimal: str | None
) -> pd.DataFrame | None:
    def below_header(file: IO[bytes]) -> IO[bytes]:
        for _ in range(layout.line):
            file.readline()
        return file

    keep = [k for k, cell in enumerate(layout.header) if plain(cell) in wanted.names]
    with opener() as file:
        count = (
            _regular_lines(below_header(file), layout) if keep and len(layout.header) > 1 else None
        )
    if not count:
        return None
    text = {k for k in keep if plain(layout.header[k]) in wanted.verbatim}
    head = [[row[k] for _, row in layout.head if k < len(row)] for k in keep if k not in text]
    mark = decimal or decimal_mark(head) or (None if layout.delimiter == ";" else ".")
    with opener() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        frame = pd.read_csv(
            below_header(file), sep=layout.delimiter, header=None, usecols=keep,
            decimal=mark or ".", dtype=dict.fromkeys(text if mark else keep, object),
            skipinitialspace=True,
            keep_default_na=False, na_values=list(_SPELLINGS), skip_blank_lines=False,
            escapechar="\\" if layout.delimiter == " " else None,
        )  # fmt: skip
    # Only a row-by-row reading can tell an empty row from one that lacks just these columns.
    if len(frame) != count or (frame.iloc[:, 0].isna().any() and frame.isna().all(axis=1).any()):
        return None
    frame.index, frame.columns = (
        pd.RangeIndex(count) + layout.line + 1,
        [layout.header[k] for k in keep],
    )
    frame.attrs["decimal"] = decimal or decimal_mark(head)
    return frame


def read(
    opener: Opener, name: str, wanted: Wanted, encoding: str | None, decimal: str | None
) -> Table:
    notes: list[str] = []
    if encoding is not None or not _is_utf8(opener):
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
            frame = collect(rows, layout.header, wanted.names, name, "line")
    return Table(
        frame, name, "line", tuple(layout.header), notes=tuple(notes),
        decimal=decimal or frame.attrs.pop("decimal", None), either_mark=layout.delimiter == ";",
    )  # fmt: skip
