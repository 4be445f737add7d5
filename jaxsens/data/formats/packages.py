"""The formats of statistical packages and of Arrow, through their own libraries."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...errors import InputError
from ..labels import plain
from ..table import Table, Wanted
from .archives import check_rows, check_zip
from .rows import HEADER_SEARCH, collect, find_header

ValueLabels = dict[Any, dict[Any, str]]


class Choices(NamedTuple):
    """The user's settings that these formats use; `sheet` also picks an object of an R file."""

    sheet: str | None
    encoding: str | None


def need(module: str, extra: str, name: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"Reading {name} needs {package}. Install it with: pip install {package} "
            f'(in a clone of jaxsens, pip install ".[{extra}]").'
        ) from None


class Damaged(Exception):
    """A reader found that a file's bytes are not those of its format."""


@contextmanager
def _damage(kind: Any, *signs: str) -> Iterator[None]:
    try:
        yield
    except kind as error:
        if not signs or any(sign in str(error) for sign in signs):
            raise Damaged(error) from error
        raise


def chosen(names: Any, wanted: Wanted) -> list[Any]:
    return [name for name in names if plain(name) in wanted.read]


def numbered(
    frame: pd.DataFrame,
    name: str,
    header: Any,
    labels: ValueLabels | None = None,
    titles: dict[str, Any] | None = None,
) -> Table:
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    said = {str(k): str(v).strip() for k, v in (titles or {}).items() if v and str(v).strip()}
    return Table(frame, name, header=tuple(map(str, header)), labels=labels or {}, titles=said)


def best_part(tables: dict[str, int], asked: str | None, kind: str, name: str) -> str:
    """The part of a file that was asked for, or else the one that names most columns."""
    most = max(tables.values(), default=0)
    titles = [t for t, named in tables.items() if (t == asked if asked else named == most)]
    if len(titles) != 1:
        listed = ", ".join(map(repr, tables)) or "none, since it holds no table"
        raise InputError(f"Choose the {kind} of {name} with sheet= (--sheet): one of {listed}.")
    return titles[0]


def _arrow_data(kind: str, path: Path, name: str, wanted: Wanted) -> Any:
    datasets, pyarrow = need("pyarrow.dataset", "files", name), import_module("pyarrow")
    if path.is_dir():
        data = datasets.dataset(path, format=kind, partitioning="hive")
        if not data.files:
            raise InputError(f"{name} is a folder with no Parquet files. Give a file's path.")
        return data
    with open(path, "rb") as file:
        start = file.read(4)
    if start == b"\xff" * 4:
        with pyarrow.OSFile(str(path)) as file:
            return datasets.dataset(pyarrow.ipc.open_stream(file).read_all())
    data = datasets.dataset(path, format=kind)
    # A folder such as region=all stands for a column only if the file lacks it.
    keys = {plain(part.partition("=")[0]) for part in path.parent.parts if "=" in part}
    own = set(map(plain, data.schema.names))
    partitioned = keys & wanted.names and not keys & own
    return datasets.dataset(path, format=kind, partitioning="hive") if partitioned else data


def arrow(kind: str, path: Path, name: str, wanted: Wanted, _: Choices) -> Table:
    """A file, a stream, or a folder of files whose subfolders may be partitions."""
    pyarrow = need("pyarrow", "files", name)
    with _damage(pyarrow.ArrowInvalid, "magic bytes", "Not an Arrow", "too small", "Expected to"):
        data = _arrow_data(kind, path, name, wanted)
        if kind == "parquet":
            check_rows(name, data.count_rows())
        found = data.to_table(columns=chosen(data.schema.names, wanted))
    # A whole number with gaps would become a float, which rounds long identifiers.
    exact = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    return numbered(
        found.to_pandas(ignore_metadata=True, types_mapper=exact.get), name, data.schema.names
    )


def stata(path: Path, name: str, wanted: Wanted, _: Choices) -> Table:
    damage = _damage(ValueError, "not a valid Stata", "Stata file is 0", "buffer", "unpack")
    with damage, pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        names = list(titles := reader.variable_labels())
        # pandas has no public record of which set of labels a column uses.
        used = dict(zip(names, getattr(reader, "_lbllist", names), strict=True))
        frame, sets = (
            reader.read(columns=chosen(names, wanted) or names[:1]),
            reader.value_labels(),
        )
    labels = {c: sets[used[c]] for c in frame if used[c] in sets}
    return numbered(frame, name, names, labels, titles)


def readstat(function: str, path: Path, name: str, wanted: Wanted, choices: Choices) -> Table:
    """SAS and SPSS. SPSS's user-defined missing values come back as missing."""
    module = need("pyreadstat", "stats", name)

    def read(encoding: str | None) -> Table:
        options = {} if encoding is None or function == "read_por" else {"encoding": encoding}
        run = partial(getattr(module, function), str(path), **options)
        with _damage(module.ReadstatError, "Invalid file", "Unable to read", "expected number"):
            about = run(metadataonly=True)[1]
            names = about.column_names
            check_rows(name, about.number_rows or 0)
            frame, about = run(usecols=chosen(names, wanted) or names[:1])
        labels = about.variable_value_labels, about.column_names_to_labels
        return numbered(frame, name, names, *labels)

    try:
        return read(choices.encoding)
    except (UnicodeError, module.ReadstatError) as error:
        if not isinstance(error, UnicodeError) and "convert string" not in str(error):
            raise
        if choices.encoding is not None:
            raise InputError(f"{name} is not in {choices.encoding}. Check encoding=.") from error
    # Transport files do not say their code page. This one has a letter for every byte.
    table = read("ISO-8859-1")
    cells = (cell for _, column in table.frame.items() for cell in column.unique())
    if all(cell.isascii() for cell in cells if isinstance(cell, str)):
        return table
    note = f"{name} is not in UTF-8, so it was read as Windows-1252. If not, set encoding=."
    with suppress(UnicodeError, module.ReadstatError):
        table = read("WINDOWS-1252")
    return replace(table, notes=(note,))


def excel(engine: str, path: Path, name: str, wanted: Wanted, choices: Choices) -> Table:
    need(engine, "files", name)
    check_zip(path)
    with pd.ExcelFile(path, engine=engine) as book:

        def rows(title: str, count: int | None = None) -> list[tuple[int, list[Any]]]:
            sheet = pd.read_excel(
                book, title, header=None, dtype=object, na_filter=False, nrows=count
            )
            return list(enumerate(sheet.to_numpy().tolist(), 1))

        named = {
            str(title): len(
                {plain(c) for _, row in rows(title, HEADER_SEARCH) for c in row} & wanted.names
            )
            for title in book.sheet_names
        }
        cells = rows(best_part(named, choices.sheet, "sheet", name))
    start = find_header(cells, wanted.names, name)
    header = [str(cell).strip() for cell in cells[start][1]]
    frame = collect(cells[start + 1 :], header, wanted.read, name, "row")
    return Table(frame, name, header=tuple(header), id_digits=15)
