"""One entry for frames and for files of every format."""

import gzip
import hashlib
import io
import lzma
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, check_choice
from ..columns.cells import interpret
from ..columns.where import choose_rows
from ..labels import Origin, plain
from ..table import Table, Wanted
from . import archives, delimited, packages, r_files

# Whatever has another ending is read as delimited text.
READERS: dict[str, Callable[..., Table]] = {
    **dict.fromkeys([".parquet", ".pq"], partial(packages.arrow, "parquet")),
    **dict.fromkeys([".feather", ".arrow", ".arrows", ".ipc"], partial(packages.arrow, "feather")),
    **dict.fromkeys([".xlsx", ".xlsm"], partial(packages.excel, "openpyxl")),
    ".xls": partial(packages.excel, "xlrd"),
    ".dta": packages.stata,
    **dict.fromkeys([".sav", ".zsav"], partial(packages.readstat, "read_sav")),
    ".por": partial(packages.readstat, "read_por"),
    ".sas7bdat": partial(packages.readstat, "read_sas7bdat"),
    ".xpt": partial(packages.readstat, "read_xport"),
    **dict.fromkeys([".rds", ".rda", ".rdata"], r_files.read),
}
# Only these show that the bytes are at fault; any other error may be a reader's own limit.
_BROKEN = (
    packages.Damaged, EOFError, zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, zlib.error,
)  # fmt: skip


@dataclass(frozen=True)
class File:
    """A file's path, with the settings that its contents leave open.

    Args:
        encoding: of a text file, such as "cp1251".
        decimal: "." or ",", for numbers that are stored as text.
        sheet: of an Excel workbook, or the data frame of an R workspace.
        missing_marks: cells, such as "-999", that mean missing besides the usual ones.
        where: which rows to use, as `{"PARAMCD": "OS", "ITTFL": "Y"}`. A list allows several
            values, and a tuple (low, high) is a range that leaves out its upper end.
    """

    path: str | os.PathLike[str]
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing_marks: Sequence[str] = ()
    where: Mapping[str, Any] | None = field(default=None, hash=False)


def _sha256(path: Path) -> str:
    """Of a file, or of a folder's files one after another."""
    digest = hashlib.sha256()
    for part in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if part.is_file():
            with open(part, "rb") as file:
                while chunk := file.read(1 << 22):
                    digest.update(chunk)
    return digest.hexdigest()


def _read_file(file: File, wanted: Wanted) -> Table:
    path = Path(file.path).expanduser()
    path.stat()
    # A pipe can be read only once.
    piped = None if path.is_file() or path.is_dir() else path.read_bytes()
    with ThreadPoolExecutor(1) as pool:
        hashing = pool.submit(_sha256, path)
        table = _parse(file, path, piped, wanted)
    digest = hashing.result() if piped is None else hashlib.sha256(piped).hexdigest()
    return replace(table, origin=Origin(table.name, digest, len(table.frame)))


def _parse(file: File, path: Path, piped: bytes | None, wanted: Wanted) -> Table:
    name, choices = path.name or str(path), packages.Choices(file.sheet, file.encoding)
    if path.is_dir():
        return READERS[".parquet"](path, name, wanted, choices)
    if piped is not None and path.suffix.lower() in (
        *READERS,
        ".gz",
        ".bz2",
        ".xz",
        ".zip",
        ".zst",
    ):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, name).write_bytes(piped)
            return _parse(file, Path(folder, name), None, wanted)
    opener, suffix = archives.unpacked(path, READERS, packages.need)
    if suffix not in READERS:
        stored: Any = partial(open, path, "rb") if piped is None else partial(io.BytesIO, piped)
        return delimited.read(opener or stored, name, wanted, file.encoding, file.decimal)
    if opener is None:
        return READERS[suffix](path, name, wanted, choices)
    with tempfile.TemporaryDirectory() as folder:
        with opener() as packed, open(Path(folder, "table" + suffix), "wb") as copy:
            shutil.copyfileobj(packed, copy)
        return READERS[suffix](Path(copy.name), name, wanted, choices)


def _from_polars(frame: Any, wanted: Wanted) -> pd.DataFrame:
    """By way of NumPy, so that pyarrow is not needed."""
    frame = frame.select([c for c in frame.collect_schema().names() if plain(c) in wanted.read])

    def convert(column: Any) -> Any:
        if column.dtype.is_integer() and column.null_count():
            return pd.array(column.to_list())
        levelled = str(column.dtype).startswith(("Categorical", "Enum"))
        return pd.Categorical(column.to_numpy()) if levelled else column.to_numpy()

    frame = frame.collect() if hasattr(frame, "collect") else frame
    return pd.DataFrame({name: convert(frame[name]) for name in frame.columns})


def read_table(data: Any, role: str, wanted: Wanted) -> Table:
    """A frame or file as a `Table` of the wanted columns that it has, each with its type."""
    name = f"the {role} table"
    if isinstance(data, pd.DataFrame):
        keep = [k for k, column in enumerate(data.columns) if plain(column) in wanted.read]
        table = Table(data.iloc[:, keep], name, header=tuple(map(str, data.columns)))
        return interpret(table, wanted, from_file=False)
    if type(data).__module__.startswith("polars") and hasattr(data, "collect_schema"):
        table = Table(_from_polars(data, wanted), name, header=tuple(data.collect_schema().names()))
        return interpret(table, wanted, from_file=False)
    if not isinstance(data, File | str | os.PathLike):
        raise InputError(
            f"{role} must be a pandas or polars frame, or a file's path; got {type(data).__name__}."
        )
    file = data if isinstance(data, File) else File(data)
    if file.decimal is not None:
        check_choice("decimal", file.decimal, (".", ","))
    if not isinstance(where := file.where or {}, Mapping):
        raise InputError("where must be a dict of columns and their values, as {'PARAMCD': 'OS'}.")
    try:
        table = _read_file(file, wanted._replace(names=wanted.names | set(map(plain, where))))
    except (InputError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise InputError(
            f"Cannot open {file.path}: {error.strerror or error}. Check the path."
        ) from None
    except Exception as error:
        problem = "is damaged, or not what its ending says"
        if not isinstance(error, _BROKEN):
            problem = "could not be read. Save it again, or as CSV, and check its ending"
        raise InputError(f"{file.path} {problem}: {error}") from error
    marks = [file.missing_marks] if np.ndim(file.missing_marks) == 0 else file.missing_marks
    table = replace(table, decimal=file.decimal or table.decimal)
    return interpret(
        choose_rows(table, where) if where and len(table.frame) else table, wanted, marks=marks
    )
