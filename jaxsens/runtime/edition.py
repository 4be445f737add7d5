"""Whether the package on disk is still the one that was imported. It loads nothing slow."""

from importlib.util import find_spec
from pathlib import Path


def source_files() -> list[Path]:
    specs = (find_spec(package) for package in ("jaxsens", "jaxsens_kernels"))
    folders = (Path(spec.origin).parent for spec in specs if spec and spec.origin)
    return [path for folder in folders for path in sorted(folder.rglob("*.py"))]


def _state() -> list[tuple[Path, int, int]] | None:
    try:
        return [(p, s.st_size, s.st_mtime_ns) for p in source_files() for s in [p.stat()]]
    except OSError:
        return None


_AT_IMPORT = _state()


def unchanged() -> bool:
    """After an upgrade, modules in memory may be of either release."""
    return bool(_AT_IMPORT) and _state() == _AT_IMPORT
