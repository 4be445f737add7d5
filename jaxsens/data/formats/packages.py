"""The formats of statistical packages and of Arrow, through their own libraries."""

import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError
from ..table import Table, Wanted, plain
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


def _chosen(names: Any, wanted: Wanted) -> list[Any]:
    return [name for name in names if plain(name) in wanted.names]


def _table(frame: pd.DataFrame, name: str, header: Any, labels: ValueLabels | None = None) -> Table:
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    return Table(frame, name, header=tuple(map(str, header)), labels=labels or {})


def _best(tables: dict[str, int], chosen: str | None, kind: str, name: str) -> str:
    """The part of a file that was asked for, or else the one that names most columns."""
    most = max(tables.values(), default=0)
    titles = [t for t, named in tables.items() if (t == chosen if chosen else named == most)]
    if len(titles) != 1:
        listed = ", ".join(map(repr, tables)) or "none, since it holds no table"
        raise InputError(f"Choose the {kind} of {name} with sheet= (--sheet): one of {listed}.")
    return titles[0]


def arrow(kind: str, path: Path, name: str, wanted: Wanted, _: Choices) -> Table:
    """A file, or a folder of them whose subfolders may be partitions."""
    datasets, pyarrow = need("pyarrow.dataset", "files", name), import_module("pyarrow")
    data = datasets.dataset(path, format=kind, partitioning="hive")
    if not data.files:
        raise InputError(f"{name} is a folder with no Parquet files. Give a file's path.")
    found = data.to_table(columns=_chosen(data.schema.names, wanted))
    # A whole number with gaps would become a float, which rounds long identifiers.
    exact = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    return _table(
        found.to_pandas(ignore_metadata=True, types_mapper=exact.get), name, data.schema.names
    )


def stata(path: Path, name: str, wanted: Wanted, _: Choices) -> Table:
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        names = list(reader.variable_labels())
        # pandas has no public record of which set of labels a column uses.
        used = dict(zip(names, getattr(reader, "_lbllist", names), strict=True))
        frame, sets = (
            reader.read(columns=_chosen(names, wanted) or names[:1]),
            reader.value_labels(),
        )
    return _table(frame, name, names, {c: sets[used[c]] for c in frame if used[c] in sets})


def readstat(function: str, path: Path, name: str, wanted: Wanted, choices: Choices) -> Table:
    """SAS and SPSS. SPSS's user-defined missing values come back as missing."""
    read = getattr(need("pyreadstat", "stats", name), function)
    options = (
        {} if choices.encoding is None or function == "read_por" else {"encoding": choices.encoding}
    )
    names = read(str(path), metadataonly=True, **options)[1].column_names
    frame, about = read(str(path), usecols=_chosen(names, wanted) or names[:1], **options)
    return _table(frame, name, names, about.variable_value_labels)


def r_data(path: Path, name: str, wanted: Wanted, choices: Choices) -> Table:
    rdata = need("rdata", "stats", name)
    labelled: list[tuple[np.ndarray, dict[Any, str]]] = []

    def with_labels(values: Any, attributes: Any) -> Any:
        codes = attributes.get("labels")
        if hasattr(codes, "coords"):
            texts = codes.coords[codes.dims[0]].values.tolist()
            labelled.append(
                (np.asarray(values), dict(zip(codes.values.tolist(), texts, strict=True)))
            )
        return values

    def time(unit: str) -> Callable[[Any, Any], Any]:
        return lambda values, _: pd.to_datetime(
            np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit
        )

    classes = {"haven_labelled": with_labels, "Date": time("D"), "POSIXct": time("s")}
    with warnings.catch_warnings():
        # It warns of each class that it reads as a plainer one, such as a tibble.
        warnings.simplefilter("ignore")
        found = rdata.conversion.convert(
            rdata.parser.parse_file(path), rdata.conversion.DEFAULT_CLASS_MAP | classes,
            default_encoding=choices.encoding or "utf-8",
        )  # fmt: skip
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(k): v for k, v in objects.items() if isinstance(v, pd.DataFrame)}
    named = {title: len(_chosen(frame, wanted)) for title, frame in frames.items()}
    whole = frames[_best(named, choices.sheet if "" not in frames else None, "data frame", name)]
    frame = whole.rename(columns=str)[list(map(str, _chosen(whole, wanted)))]
    labels = {
        column: texts
        for column in frame
        for values, texts in labelled
        if frame[column].dropna().tolist()
        == pd.Series(values)[frame[column].notna().to_numpy()].tolist()
    }
    return _table(frame, name, whole.columns, labels)


def excel(engine: str, path: Path, name: str, wanted: Wanted, choices: Choices) -> Table:
    need(engine, "files", name)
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
        cells = rows(_best(named, choices.sheet, "sheet", name))
    start = find_header(cells, wanted.names, name)
    header = [str(cell).strip() for cell in cells[start][1]]
    frame = collect(cells[start + 1 :], header, wanted.names, name, "row")
    return Table(frame, name, header=tuple(header), id_digits=15)
