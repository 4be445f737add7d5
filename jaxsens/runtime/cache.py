"""Compiled programs on disk, shared by Python sessions and the command line.

An entry is machine code, so the folder must be the user's alone.
"""

import hashlib
import os
import warnings
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from .files import replacing

_MEGABYTES = 256
_DIGEST = hashlib.sha256().digest_size
_ENDING = ".program"


def _chosen() -> str:
    if "JAXSENS_CACHE_DIR" in os.environ:
        return os.environ["JAXSENS_CACHE_DIR"]
    jaxs = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if jaxs is not None and "://" not in jaxs:
        return jaxs and os.path.join(jaxs, "jaxsens")
    from platformdirs import user_cache_path

    return str(user_cache_path("jaxsens") / "programs")


def _private(status: os.stat_result) -> bool:
    # Windows has neither field, and keeps each user's cache folder private itself.
    return os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def folder() -> Path | None:
    """The cache's folder; None if it is off, cannot be made, or is open to others."""
    name = _chosen()
    if not name:
        return None
    path = Path(name).expanduser()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _private(path.stat()):
            return path
    except OSError:
        return None
    warnings.warn(
        f"Not keeping compiled programs in {path}: someone else owns it or can write to it. "
        "Run chmod 700 on it, or set JAXSENS_CACHE_DIR to a folder of your own.",
        RuntimeWarning,
        stacklevel=1,
    )
    return None


def _path(about: str) -> Path | None:
    root = folder()
    return root and root / (hashlib.sha256(about.encode()).hexdigest() + _ENDING)


def read(about: str) -> bytes | None:
    """The entry, unless it is absent or damaged; writing it again then heals it."""
    path = _path(about)
    if path is None:
        return None
    try:
        with path.open("rb") as file:
            # The folder could have been swapped since it was checked; an open file cannot.
            if not _private(os.fstat(file.fileno())):
                return None
            digest, data = file.read(_DIGEST), file.read()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    return data if hashlib.sha256(data).digest() == digest else None


def _capacity() -> float:
    text = os.environ.get("JAXSENS_CACHE_MB", str(_MEGABYTES))
    try:
        return float(text) * 1e6
    except ValueError:
        raise InputError(f"JAXSENS_CACHE_MB must be a number; got {text!r}.") from None


def write(about: str, data: bytes) -> None:
    """Add an entry, and drop those longest unused once the folder is past its cap."""
    path, room = _path(about), _capacity()
    if path is None:
        return
    # A full disk, or another process that prunes too, must not stop an analysis.
    with suppress(InputError, OSError):
        with replacing(path, mode=0o600) as file:
            file.write(hashlib.sha256(data).digest() + data)
        entries = {entry: entry.stat() for entry in path.parent.glob("*" + _ENDING)}
        for entry in sorted(entries, key=lambda entry: -entries[entry].st_mtime_ns):
            room -= entries[entry].st_size
            if room < 0:
                entry.unlink()
