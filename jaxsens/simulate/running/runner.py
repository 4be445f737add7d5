"""Runs what a sweep lacks, in blocks, on every device of every host."""

import os
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ...engine.building import as_data
from ...errors import AnalysisWarning, InputError, check_count
from ...runtime.forks import refuse_after_fork
from ...runtime.progress import track
from ...runtime.random import device_key
from ...runtime.threads import parallel
from ..design import Method, Sweep
from ..grid import Point
from ..scoring.oracle import Oracle, oracle
from ..scoring.scores import effect_scores
from ..scoring.summary import Blocks, each_replication, summarise
from . import drawing, store
from .devices import make_mesh
from .hosts import Meeting
from .identity import probe, settings_of
from .steps import Programs, Setting

_PER_DEVICE = 10
Folder = str | os.PathLike[str]


def _continuing(sweep: Sweep, folder: Path | None) -> Sweep:
    """A folder of version 1 holds the paper's estimator, so its methods are finished with that."""
    if folder is None or not (folder / "sweep.json").exists():
        return sweep
    earlier = store.read_manifest(folder).get("earlier", {})
    names = earlier["methods"] if earlier.get("version") == 1 else ()
    methods = [replace(m, balance=bool(m.balance)) if m.name in names else m for m in sweep.methods]
    return replace(sweep, methods=methods)


def _missing(sweep: Sweep, blocks: list[store.Block]) -> np.ndarray:
    done = np.concatenate([[], *(block["index"] for block in blocks)])
    return np.setdiff1d(np.arange(sweep.replications), done).astype(np.int32)


class _Job(NamedTuple):
    """Methods that lack the same replications at one size and point."""

    size: tuple[int, int]
    point: Point
    methods: list[Method]
    todo: np.ndarray


def _jobs(sweep: Sweep, blocks: Blocks, host: int, hosts: int) -> Iterator[_Job]:
    for size in sweep.sizes:
        for point in sweep._points:
            groups: dict[bytes, _Job] = {}
            for method in sweep.methods:
                todo = _missing(
                    sweep, blocks[store.Cell(size, store.point_name(point), method.name)]
                )
                if (todo := todo[todo % hosts == host]).size:
                    groups.setdefault(todo.tobytes(), _Job(size, point, [], todo)).methods.append(
                        method
                    )
            yield from groups.values()


def _examine(sweep: Sweep, point: Point) -> tuple[Oracle | None, list[float]]:
    """A grid point's truth and its probe."""
    data = drawing.on_host(drawing.sampler(sweep, point, (200, 200)), device_key(0, 3))
    censored = as_data(data).event is not None
    if sweep.estimand == "risk" and sweep.at is None and not censored:
        values = np.asarray(data.outcome, float)
        if np.unique(values[~np.isnan(values)]).size > 2:
            raise InputError("The design's outcome is not binary, so a risk needs at=.")
    truth = oracle(sweep, point, censored)
    return truth, probe(data, truth)


def _work(
    sweep: Sweep,
    job: _Job,
    truth: Oracle | None,
    programs: Programs,
    block: int | None,
    on_host: bool,
) -> Iterator[tuple[Method, store.Block]]:
    draw, mesh = drawing.sampler(sweep, job.point, job.size), programs.mesh
    counts = drawing.static_counts(draw) if draw.on_device else ()
    setting = Setting(sweep, job.size, draw, counts, truth)
    traced = [m for m in job.methods if (m.analysis or not on_host) and setting.on_device(m)]
    for methods in filter(None, (traced, [m for m in job.methods if m not in traced])):
        step: Any = partial(setting.on_host, methods)
        count = 1
        if methods is traced:
            step, count = programs.runner(setting, methods, job.todo.size)
        most = -(-(block or max(count, _PER_DEVICE * mesh.size)) // count) * count
        parts = np.split(job.todo, range(most, job.todo.size, most))
        # A CPU's programs use one core each. The user's host code may not be safe in threads.
        threads = methods is traced and mesh.size == 1 and mesh.devices.flat[0].platform == "cpu"
        for index, found in zip(parts, parallel(step, parts, threads), strict=True):
            for method, own in zip(methods, found, strict=True):
                own |= effect_scores(sweep, own, truth) | {"index": index}
                if truth is not None:
                    own["truth"] = np.broadcast_to(truth.hull, (index.size, *truth.hull.shape))
                yield method, own


def compute(
    sweep: Sweep,
    folder: Path | None,
    block: int | None = None,
    batch: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Blocks:
    """Every cell's blocks, from the folder or computed now."""
    refuse_after_fork()
    settings, host, hosts = settings_of(sweep), jax.process_index(), jax.process_count()
    if hosts > 1 and folder is None:
        raise InputError(
            "Several hosts exchange results through a folder. Give out=, on a shared disk."
        )
    for name, value in (("block", block), ("batch", batch)):
        check_count(name, 1 if value is None else value, 1, 10**6)
    on_host = devices is not None and not len(devices)
    cells, programs = (
        store.cells_of(settings),
        Programs(make_mesh(None if on_host else devices), batch),
    )
    blocks: Blocks = {cell: [] for cell in cells}
    with jax.enable_x64(sweep.precision == "float64"):
        points = track(sweep._points, "Working out the truth")
        examined = {store.point_name(point): _examine(sweep, point) for point in points}
        if folder is not None:
            store.claim(folder, settings, {name: found[1] for name, found in examined.items()})
            blocks = store.load_blocks(folder, cells)
        meeting, jobs = Meeting(folder, host, hosts), list(_jobs(sweep, blocks, host, hosts))
        steps = iter(
            track(range(sum(job.todo.size * len(job.methods) for job in jobs)), "Analyses")
        )
        next(steps, None)
        for job in jobs:
            name = store.point_name(job.point)
            for method, found in _work(sweep, job, examined[name][0], programs, block, on_host):
                blocks[cell := store.Cell(job.size, name, method.name)].append(found)
                if folder is not None:
                    store.save_block(folder, cell, found)
                for _ in found["index"]:
                    next(steps, None)
                meeting.check()
    # If another host dies, jax.distributed ends this one too, so the wait is not endless.
    while folder and (short := [cell for cell in cells if _missing(sweep, blocks[cell]).size]):
        meeting.check()
        time.sleep(1)
        blocks |= store.load_blocks(folder, short)
    return blocks


def _warn(sweep: Sweep, summary: pd.DataFrame, blocks: Blocks) -> None:
    notes, every = [], [block for own in blocks.values() for block in own]
    if summary.failed.any():
        errors = (error for block in every for error in block.get("error", ()) if error)
        why = next(errors, "an empty arm, an outcome outside the thresholds, or a NaN")
        notes.append(
            f"Up to {summary.failed.max()} of {sweep.replications} replications failed and are "
            f"left out of the means. One cause: {why}."
        )
    if any("lower" not in block for block in every):
        notes.append(
            "The folder was begun by an earlier release, whose estimator differed a little and "
            "which kept no estimates. The summary mixes both; for one alone, use a new folder."
        )
    for note in notes:
        warnings.warn(note, AnalysisWarning, stacklevel=3)


def run(
    sweep: Sweep,
    out: Folder | None = None,
    *,
    block: int | None = None,
    batch: int | None = None,
    devices: Sequence[Any] | None = None,
) -> pd.DataFrame:
    """Run the sweep, and return each score's mean and Monte Carlo standard error.

    Args:
        out: a folder for finished blocks, `summary.csv` and figures. A later call resumes it, or
            adds replications, sizes, grid points or methods. After `jax.distributed.initialize`,
            all hosts must share it.
        block: replications between saves, by default 10 or a batch for each device.
        batch: replications that a device vectorises; by default what fits its memory.
        devices: by default all of this host's. With `[]`, the built-in methods run in NumPy, as
            `fit` does, which is quicker than compiling for a few hundred replications.
    """
    folder = None if out is None else Path(out)
    sweep = _continuing(sweep, folder)
    blocks = compute(sweep, folder, block, batch, devices)
    summary = summarise(settings_of(sweep), blocks)
    if folder is not None and jax.process_index() == 0:
        from ..scoring.figures import write_summary

        write_summary(folder, *_everything(folder))
    _warn(sweep, summary, blocks)
    return summary


def _everything(folder: Folder) -> tuple[dict[str, Any], Blocks]:
    settings = store.read_manifest(Path(folder))["settings"]
    return settings, store.load_blocks(Path(folder), store.cells_of(settings))


def read(folder: Folder) -> pd.DataFrame:
    """The summary of whatever a sweep's folder holds so far."""
    return summarise(*_everything(folder))


def replications(folder: Folder) -> pd.DataFrame:
    """Every estimate in a sweep's folder, with its limits, `reliable`, any error and the truth."""
    return each_replication(*_everything(folder))
