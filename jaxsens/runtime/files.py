"""Writes that either finish or leave the old file as it was."""

import os
import re
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError


def _lock(descriptor: int, wait: bool = True) -> None:
    """Until it is closed, or its process dies. Windows never deletes an open file anyway."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One process at a time, where the file system can see to that."""
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            _lock(descriptor)
        yield


def clear_parts(folder: Path) -> None:
    """Delete the unfinished files of `replacing` that no living process is writing."""
    for path in folder.glob(".*.part"):
        if re.fullmatch(r"\.[0-9a-f]{32}\.part", path.name):
            with suppress(OSError):
                with open(path, "rb+") as file:
                    _lock(file.fileno(), wait=False)
                # Its writer holds no lock in the moment before it is renamed.
                if time.time() - path.stat().st_mtime > 1:
                    path.unlink()


@contextmanager
def replacing(path: str | os.PathLike[str], mode: int = 0o666) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    final = Path(path)
    draft = final.parent / f".{uuid.uuid4().hex}.part"
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            with suppress(OSError):
                _lock(file.fileno())
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(final)
    except OSError as error:
        raise InputError(
            f"Cannot write {final}: {error.strerror or error}. Choose another path."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()
