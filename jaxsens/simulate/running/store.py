"""A sweep's folder: its settings, and one file for each finished block."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...runtime.files import replacing

FORMAT, VERSION = "jaxsens-sweep", 2
# "index" holds replication numbers; "<method number>.<score>" holds [replications, pairs].
Block = dict[str, np.ndarray]


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads((folder / "sweep.json").read_text())
        ours, newer = manifest["format"] == FORMAT, manifest["version"] > VERSION
    except (OSError, ValueError, KeyError, TypeError):
        ours = newer = False
    if not ours:
        raise InputError(f"{folder} has no readable sweep.json, so it is not a sweep's folder.")
    if newer:
        raise InputError(f"{folder} was written by a newer jaxsens. Upgrade jaxsens to open it.")
    if manifest["version"] == 1:
        settings = manifest["settings"]
        settings["precision"] = "float64"
        settings["methods"] = [method | {"balance": False} for method in settings["methods"]]
    return manifest


def claim(folder: Path, settings: dict[str, Any], probe: list[float]) -> None:
    """Start the folder, or check that it holds this same sweep.

    `probe` is a few numbers that change when the design's code does.
    """
    if not (folder / "sweep.json").exists():
        # Another host may be starting the same folder, so look for its manifest again.
        if folder.is_dir() and any(folder.glob("[!.]*")) and not (folder / "sweep.json").exists():
            raise InputError(f"{folder} holds other files. Choose a new or empty folder.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make {folder}: {error.strerror}. Choose another folder."
            ) from None
        new = {"format": FORMAT, "version": VERSION, "settings": settings, "probe": probe}
        with replacing(folder / "sweep.json") as file:
            file.write(json.dumps(new, indent=1).encode())
    manifest = read_manifest(folder)
    differing = [
        name for name, value in settings.items() if manifest["settings"].get(name) != value
    ]
    if not differing and not np.allclose(manifest["probe"], probe, rtol=1e-5, atol=1e-7):
        differing = ["the design's data or truth"]
    if differing:
        raise InputError(
            f"{folder} holds a sweep with other settings ({', '.join(differing)}). Use those "
            "settings to resume it, or choose another folder."
        )


def save_block(folder: Path, size: tuple[int, int], block: Block) -> None:
    arrays: dict[str, Any] = block
    (folder / "blocks").mkdir(exist_ok=True)
    with replacing(folder / "blocks" / f"{size[0]}-{size[1]}-{block['index'][0]:08}.npz") as file:
        np.savez(file, **arrays)


def load_blocks(folder: Path, size: tuple[int, int]) -> list[Block]:
    blocks = []
    for path in sorted(folder.glob(f"blocks/{size[0]}-{size[1]}-*.npz")):
        try:
            with path.open("rb") as file:
                blocks.append(dict(np.load(file, allow_pickle=False)))
        except Exception as error:
            raise InputError(
                f"{path} is damaged ({error}). Delete it, and run again to redo it."
            ) from error
    return blocks
