"""One entry for frames and for files of every format."""

import gzip
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, check_choice
from .table import Table, plain
from .text import decode, parse_columns, split_rows

_HEADER_SEARCH = 50


@dataclass(frozen=True)
class File:
    """A file's path, with the settings that its contents leave open.

    Args:
        encoding: of a text file, such as "cp1251".
        decimal: "." or ",".
        sheet: of an Excel workbook.
        missing_marks: cells, such as "-999", that mean missing besides the usual ones.
    """

    path: str | os.PathLike[str]
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing_marks: Sequence[str] = ()


def _from_rows(
    rows: Iterator[tuple[int, list[str]]], wanted: set[str], name: str
) -> tuple[pd.DataFrame, list[str]]:
    """The wanted columns as text, under the row that names most of them."""
    rows = (row for row in rows if any(cell.strip() for cell in row[1]))
    head = list(islice(rows, _HEADER_SEARCH))
    if not head:
        raise InputError(f"{name} is empty. It needs a header row and data below it.")
    found = [(len(wanted & set(map(plain, cells))), sum(map(bool, cells)) > 1) for _, cells in head]
    start = found.index(max(found))
    header = [cell.strip() for cell in head[start][1]]
    needed = max(k for k, cell in enumerate(header) if cell) + 1
    keep = [k for k, cell in enumerate(header) if plain(cell) in wanted]
    lines, kept = [], []
    for line, cells in chain(head[start + 1 :], rows):
        if keep and (len(cells) < needed or any(cell.strip() for cell in cells[len(header) :])):
            raise InputError(
                f"{name}, line {line}: {len(cells)} fields under a header of {needed}. Remove "
                "notes below the table, fill short rows, and quote cells that hold the delimiter."
            )
        lines.append(line)
        kept.append([cells[k] for k in keep])
    return pd.DataFrame(kept, index=lines, columns=[header[k] for k in keep], dtype=object), header


def _sheet_rows(file: File, wanted: set[str], name: str) -> Iterator[tuple[int, list[str]]]:
    sheets = pd.read_excel(file.path, sheet_name=None, header=None, dtype=object, na_filter=False)

    def named(sheet: pd.DataFrame) -> int:
        return len(wanted & set(map(plain, sheet.head(_HEADER_SEARCH).to_numpy().ravel())))

    most = max(map(named, sheets.values()))
    titles = [
        t
        for t, sheet in sheets.items()
        if (t == file.sheet if file.sheet else named(sheet) == most)
    ]
    if len(titles) != 1:
        raise InputError(f"Choose the sheet of {name}: one of {', '.join(map(repr, sheets))}.")
    cells = sheets[titles[0]].itertuples(index=False)
    return ((line, [str(cell) for cell in row]) for line, row in enumerate(cells, 1))


def _read_stata(file: File) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    with pd.read_stata(file.path, iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public record of which set of labels a column uses.
        used = getattr(reader, "_lbllist", frame.columns)
    return frame, {c: sets[s] for c, s in zip(frame.columns, used, strict=True) if s in sets}


def _read_file(file: File, wanted: set[str]) -> Table:
    path = Path(file.path)
    name, suffix = path.name, path.suffix.lower()
    if file.decimal is not None:
        check_choice("decimal", file.decimal, (".", ","))
    if suffix in (".parquet", ".pq", ".dta"):
        frame, labels = _read_stata(file) if suffix == ".dta" else (pd.read_parquet(path), {})
        marks = list(file.missing_marks)
        marks += pd.to_numeric(pd.Series(marks, dtype=object), errors="coerce").dropna().tolist()
        frame = frame.mask(frame.isin(marks)) if marks else frame
        return Table(frame.set_axis(range(1, len(frame) + 1)), name, labels=labels)
    notes: list[str] = []
    if suffix in (".xlsx", ".xlsm", ".xls"):
        rows, delimiter, place = _sheet_rows(file, wanted, name), ",", "row"
    else:
        data = gzip.decompress(path.read_bytes()) if suffix == ".gz" else path.read_bytes()
        (rows, delimiter), place = (
            split_rows(decode(data, file.encoding, name, notes), name),
            "line",
        )
    frame, header = _from_rows(rows, wanted, name)
    frame = parse_columns(frame, name, delimiter, file.decimal, file.missing_marks)
    return Table(frame, name, place, tuple(header), notes=tuple(notes))


def _from_polars(frame: Any, wanted: set[str]) -> pd.DataFrame:
    """By way of NumPy, so that pyarrow is not needed."""
    frame = frame.collect() if hasattr(frame, "collect") else frame
    return pd.DataFrame({c: frame[c].to_numpy() for c in frame.columns if plain(c) in wanted})


def read_table(data: Any, role: str, names: Sequence[Any]) -> Table:
    """A frame or file as a `Table` that holds at least those of `names` that it has."""
    wanted = set(map(plain, names))
    if isinstance(data, pd.DataFrame):
        return Table(data, f"the {role} table")
    if type(data).__module__.startswith("polars") and hasattr(data, "collect_schema"):
        header = tuple(data.collect_schema().names())
        return Table(_from_polars(data, wanted), f"the {role} table", header=header)
    if not isinstance(data, File | str | os.PathLike):
        raise InputError(
            f"{role} must be a pandas or polars frame, or a file's path; got {type(data).__name__}."
        )
    file = data if isinstance(data, File) else File(data)
    try:
        return _read_file(file, wanted)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"Reading {file.path} needs jaxsens's 'files' extra: {error}") from None
    except OSError as error:
        raise InputError(
            f"Cannot open {file.path}: {error.strerror or error}. Check the path."
        ) from None
    except Exception as error:
        # Each format's library has its own errors for a damaged file.
        raise InputError(f"{file.path} is damaged, or not what its ending says: {error}") from error
