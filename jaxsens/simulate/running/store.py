"""A sweep's folder: its settings, and a file for each finished block of each method."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...runtime.files import clear_parts, replacing
from ..grid import Point

FORMAT, VERSION = "jaxsens-sweep", 3
# "index" has replication numbers, and every other array has those on its first axis.
Block = dict[str, np.ndarray]
_GROWING = ("sizes", "points", "methods", "replications")
_SINCE_VERSION_3: dict[str, Any] = {
    "estimand": "qte", "grid": [], "points": [{}], "at": None, "scale": "difference",
    "times": None, "null": None, "among": "all",
}  # fmt: skip


class Cell(NamedTuple):
    """One size, grid point and method, with the point as JSON."""

    size: tuple[int, int]
    point: str
    method: str

    @property
    def stem(self) -> str:
        digest = hashlib.sha256(json.dumps(self[1:]).encode()).hexdigest()[:12]
        return f"{self.size[0]}x{self.size[1]}-{digest}"


def point_name(point: Point) -> str:
    """The same for 1 and 1.0, and for any order of the names."""
    whole = {k: int(v) for k, v in point.items() if isinstance(v, float) and v.is_integer()}
    return json.dumps(point | whole, sort_keys=True)


def cells_of(settings: dict[str, Any]) -> list[Cell]:
    return [
        Cell((size[0], size[1]), point_name(point), method["name"])
        for size in settings["sizes"]
        for point in settings["points"]
        for method in settings["methods"]
    ]


def _upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """Versions 1 and 2 kept all methods in one file, by their numbers, and only their scores."""
    settings, version = manifest["settings"] | _SINCE_VERSION_3, manifest["version"]
    more = {"analysis": None} | ({"balance": False} if version == 1 else {})
    settings["methods"] = [method | more for method in settings["methods"]]
    settings.setdefault("precision", "float64")
    earlier = {"version": version, "methods": [method["name"] for method in settings["methods"]]}
    probes = {point_name({}): manifest["probe"]}
    return {"format": FORMAT, "settings": settings, "probes": probes, "earlier": earlier}


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads((folder / "sweep.json").read_text(encoding="utf-8"))
        ours, newer = manifest["format"] == FORMAT, manifest["version"] > VERSION
    except (OSError, ValueError, KeyError, TypeError):
        ours = newer = False
    if not ours:
        raise InputError(f"{folder} has no readable sweep.json, so it is not a sweep's folder.")
    if newer:
        raise InputError(f"{folder} was written by a newer jaxsens. Upgrade jaxsens to open it.")
    return _upgraded(manifest) if manifest["version"] < 3 else manifest


def _write(folder: Path, manifest: dict[str, Any]) -> None:
    with replacing(folder / "sweep.json") as file:
        file.write(json.dumps(manifest | {"version": VERSION}, indent=1).encode())


def _start(folder: Path, manifest: dict[str, Any]) -> None:
    # Another host may be starting the same folder, so look for its manifest again.
    if folder.is_dir() and any(folder.glob("[!.]*")) and not (folder / "sweep.json").exists():
        raise InputError(f"{folder} holds other files. Choose a new or empty folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make {folder}: {error.strerror}. Choose another folder."
        ) from None
    _write(folder, manifest)


def _differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    before, after = old["settings"], new["settings"]
    found = [k for k in after if k not in (*_GROWING, "grid") and before.get(k) != after[k]]
    found += ["the grid's names"] * (sorted(before["grid"]) != sorted(after["grid"]))
    methods = {method["name"]: method for method in before["methods"]}
    found += [f"method {m['name']!r}" for m in after["methods"] if methods.get(m["name"], m) != m]
    for point, probe in new["probes"].items():
        known = old["probes"].get(point, probe)
        if not found and (len(known) != len(probe) or not np.allclose(known, probe, 1e-5, 1e-7)):
            found = ["the design's data or truth"]
    return found


def claim(folder: Path, settings: dict[str, Any], probes: dict[str, list[float]]) -> None:
    """Start the folder, or check that it holds this sweep or a part of it, and add the rest.

    Each grid point's probe is a few numbers that change when the design's code does.
    """
    new: dict[str, Any] = {"format": FORMAT, "settings": settings, "probes": probes}
    if not (folder / "sweep.json").exists():
        _start(folder, new)
    old = read_manifest(folder)
    if differing := _differences(old, new):
        raise InputError(
            f"{folder} holds a sweep with other settings ({', '.join(differing)}). Use those "
            "settings to resume it, give a changed method a new name, or choose another folder."
        )
    for place in (folder, folder / "blocks"):
        clear_parts(place)
    before, grown = old["settings"], dict(settings)
    for name in _GROWING[:-1]:
        grown[name] = settings[name] + [item for item in before[name] if item not in settings[name]]
    grown["replications"] = max(before["replications"], settings["replications"])
    if grown != before or "version" not in old:
        _write(folder, old | {"settings": grown, "probes": probes | old["probes"]})


def save_block(folder: Path, cell: Cell, block: Block) -> None:
    arrays: dict[str, Any] = block
    (folder / "blocks").mkdir(exist_ok=True)
    with replacing(folder / "blocks" / f"{cell.stem}-{block['index'][0]:08}.npz") as file:
        np.savez(file, **arrays)


def _load(path: Path) -> Block:
    try:
        with path.open("rb") as file:
            return dict(np.load(file, allow_pickle=False))
    except Exception as error:
        raise InputError(
            f"{path} is damaged ({error}). Delete it, and run again to redo it."
        ) from error


def load_blocks(folder: Path, cells: list[Cell]) -> dict[Cell, list[Block]]:
    earlier = read_manifest(folder).get("earlier", {}).get("methods", [])
    paths: dict[str, list[Path]] = {}
    for path in sorted(folder.glob("blocks/[!.]*.npz")):
        paths.setdefault(path.name.rpartition("-")[0], []).append(path)
    blocks = {cell: [_load(path) for path in paths.get(cell.stem, ())] for cell in cells}
    for cell in (cell for cell in cells if cell.method in earlier):
        prefix = f"{earlier.index(cell.method)}."
        for old in map(_load, paths.get(f"{cell.size[0]}-{cell.size[1]}", ())):
            own = {k.removeprefix(prefix): v for k, v in old.items() if k.startswith(prefix)}
            blocks[cell].append(own | {"index": old["index"]})
    return blocks
