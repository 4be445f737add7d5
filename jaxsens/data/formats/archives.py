"""Compressed files, and the limit on what they may unpack to."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import InputError
from ...runtime import limits

Opener = Callable[[], IO[bytes]]

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_SIGNATURES = {b"\x1f\x8b": ".gz", b"BZh": ".bz2", b"\xfd7zXZ": ".xz"}
_CHUNK, _KEPT = 1 << 20, 1 << 27


def check_rows(name: str, rows: int) -> None:
    if rows > limits.MAX_PACKED_ROWS:
        raise InputError(
            f"{name} unpacks to more than {limits.MAX_PACKED_ROWS:,} rows, the limit for a "
            "compressed file. Give only the rows that you need."
        )


def _check_bytes(path: Path, size: int) -> None:
    if size > max(limits.MAX_PACKED_BYTES, limits.MAX_PACKING * path.stat().st_size):
        raise InputError(
            f"{path.name} unpacks to more than {limits.MAX_PACKED_BYTES >> 30} GiB and "
            f"{limits.MAX_PACKING} times its size, the limit for a compressed file. If it really "
            "is that large, unpack it yourself, or save only the columns that you need."
        )


def _measured(path: Path, opener: Opener, text: bool) -> Opener:
    """Unpack once to check the size. What is small is kept, since a reader makes several passes."""
    kept: list[bytes] = []
    size, ends = 0, np.zeros(2, int)
    with opener() as file:
        while chunk := file.read(_CHUNK):
            _check_bytes(path, size := size + len(chunk))
            if text:
                ends += [np.count_nonzero(np.frombuffer(chunk, np.uint8) == k) for k in b"\n\r"]
                check_rows(path.name, ends.max())
            kept = [*kept, chunk] if size <= _KEPT else []
    return partial(io.BytesIO, b"".join(kept)) if size <= _KEPT else opener


def check_zip(path: Path) -> None:
    """By the sizes that it declares, past which `zipfile` does not read."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_bytes(path, sum(member.file_size for member in archive.infolist()))


def check_packed_within(path: Path) -> None:
    """For R's files, whose ending does not say that they are compressed."""
    with open(path, "rb") as file:
        start = file.read(6)
    for signature, suffix in _SIGNATURES.items():
        if start.startswith(signature):
            _measured(path, partial(_OPENERS[suffix], path), False)


def _only_member(path: Path) -> str:
    check_zip(path)
    with zipfile.ZipFile(path) as archive:
        # Archives made on a Mac also hold hidden files.
        names = [n for n in archive.namelist() if not n.endswith("/") and Path(n).name[0] != "."]
    if len(names) != 1:
        raise InputError(
            f"{path.name} holds {len(names)} files. Unzip it and give the one to read."
        )
    return names[0]


def _open_member(path: Path, member: str) -> Any:
    with zipfile.ZipFile(path) as archive:  # The file stays open as long as its member does.
        return archive.open(member)


def unpacked(path: Path, binary: Any, need: Any) -> tuple[Opener | None, str]:
    """For a compressed file, a way to open what it holds; and that thing's ending.

    Args:
        binary: the endings that are not text.
        need: imports an optional module.
    """
    suffix, inner = path.suffix.lower(), Path(path.stem).suffix.lower()
    opener: Opener
    if suffix == ".zip":
        member = _only_member(path)
        opener, inner = partial(_open_member, path, member), Path(member).suffix.lower()
    elif suffix == ".zst":
        pyarrow = need("pyarrow", "files", path.name)
        opener = lambda: io.BufferedReader(pyarrow.input_stream(path, "zstd"))  # noqa: E731
    elif suffix in _OPENERS:
        opener = partial(_OPENERS[suffix], path)
    else:
        return None, suffix
    return _measured(path, opener, inner not in binary), inner
