"""The folder that `analyze --out` writes. It never replaces a file that it did not write."""

import hashlib
import json
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import InputError
from ...runtime.files import clear_parts, locked
from ..findings import DETAILS, PRINTED

_MANIFEST = ".jaxsens-files.json"
_TABLES = (
    *PRINTED, *DETAILS, "diagnostics", "cdf", "curves", "subgroups", "breakdown", "frontier_curves",
    "effects", "arms", "rows",
)  # fmt: skip
_FIGURES = (
    r"qte(_by_gamma|_by_lam)?|frontier(_[\d.e-]+|_risk)?|cdf|survival|forest|overlap|propensity"
    r"|cdf_calibration|balance|risk"
)
_OURS = re.compile(
    rf"({'|'.join(_TABLES)})\.(csv|tex|md)|({_FIGURES})\.(png|svg|pdf)|report\.html|run\.json",
    re.IGNORECASE,
)
_DRAFT = re.compile(r"\.draft(\w{8}|[0-9a-f]{32})")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _drafts(folder: Path) -> list[Path]:
    """What killed runs left. A folder that holds anything else is not one of those."""
    return [
        path
        for path in folder.glob(".draft*")
        if _DRAFT.fullmatch(path.name) and path.is_dir() and not path.is_symlink()
        if all(
            _OURS.fullmatch(name) or name == _MANIFEST
            for name in (file.name.removeprefix("old-") for file in path.iterdir())
        )
    ]


def _listed(folder: Path, manifest: Path) -> set[str]:
    try:
        listed = json.loads(manifest.read_text())
        # Release 0.1 listed names alone.
        digests = listed if isinstance(listed, dict) else dict.fromkeys(listed)
        present = {name: folder / name for name in digests if name == Path(name).name}
        return {
            n
            for n, path in present.items()
            if path.is_file() and digests[n] in (None, _digest(path.read_bytes()))
        }
    except (OSError, ValueError, TypeError):
        return set()


def _written_earlier(folder: Path) -> set[str]:
    """Earlier runs' files, except any that were changed since."""
    # A run that was killed while it moved its files left their lists in its draft.
    lists = [draft / name for draft in _drafts(folder) for name in (_MANIFEST, f"old-{_MANIFEST}")]
    return {name for path in (folder / _MANIFEST, *lists) for name in _listed(folder, path)}


def _refuse_foreign(folder: Path, names: Iterable[str]) -> None:
    foreign = sorted(
        {name for name in names if (folder / name).is_file()} - _written_earlier(folder)
    )
    if foreign:
        raise InputError(
            f"{folder} holds {', '.join(foreign[:5])}, which jaxsens did not write, or which was "
            "changed since, and which the results could replace. Move it, or choose another "
            "folder."
        )


def check_folder(folder: Path) -> None:
    """Raise now, before the work, if results could not be written there."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder."
        ) from None
    _refuse_foreign(folder, (path.name for path in folder.glob("*") if _OURS.fullmatch(path.name)))


@contextmanager
def _draft_folder(folder: Path) -> Iterator[Path]:
    """On Windows, files made in one of `tempfile`'s would stay private after they are moved."""
    path = folder / f".draft{uuid.uuid4().hex}"
    path.mkdir()
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def publish(folder: Path, files: dict[str, bytes]) -> None:
    """Put all files in the folder, or leave it as it was.

    Files of an earlier run that this one lacks are removed, so results never mix.
    """
    digests = {name: _digest(data) for name, data in files.items()}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            _refuse_foreign(folder, files)
            earlier, stale = _written_earlier(folder), _drafts(folder)
            files = files | {_MANIFEST: json.dumps(digests).encode()}
            with _draft_folder(folder) as scratch:
                for name, data in files.items():
                    Path(scratch, name).write_bytes(data)
                moves = [
                    (folder / n, Path(scratch, f"old-{n}"))
                    for n in earlier | set(files)
                    if (folder / n).is_file()
                ]
                _move_all(moves + [(Path(scratch, name), folder / name) for name in files])
            for draft in stale:
                shutil.rmtree(draft, ignore_errors=True)
        clear_parts(folder)
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error}. Earlier results there are unchanged."
        ) from error


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for old, new in moves:
            old.replace(new)
            done.append((old, new))
    except BaseException:
        for old, new in reversed(done):
            new.replace(old)
        raise
