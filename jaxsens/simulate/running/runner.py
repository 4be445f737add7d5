"""Runs a sweep in blocks, on every device of every host, and resumes where it stopped."""

import json
import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsens_kernels.blocks import split

from ...errors import AnalysisWarning, InputError, check_count
from ...nuisance.plans import describe
from ...runtime.forks import refuse_after_fork
from ...runtime.progress import track
from ...runtime.random import device_key
from ..design import Sweep
from ..scoring.oracle import Oracle, oracle
from ..scoring.replicate import replicate
from ..scoring.summary import summarise
from . import store
from .devices import make_mesh, shard
from .hosts import Meeting

_PER_DEVICE = 10


def settings_of(sweep: Sweep) -> dict[str, Any]:
    """All that the results depend on, as JSON data."""
    settings = {field.name: getattr(sweep, field.name) for field in fields(sweep)}
    design = sweep.design
    settings.update(design=design.name, thresholds=design.thresholds, true_pair=design.true_pair)
    settings.update(oracle_points=design.oracle_points, pairs=np.array(sweep.pairs, float))
    settings["methods"] = [
        vars(m)
        | {"learner": [*map(describe, m._plan().learners[:3])], "balance": m.balance is not False}
        for m in sweep.methods
    ]
    return dict(json.loads(json.dumps(settings, default=lambda value: np.asarray(value).tolist())))


def _probe(sweep: Sweep, truth: Oracle) -> list[float]:
    data = jax.jit(sweep.design.sample, static_argnums=(1, 2))(device_key(0, 3), 200, 200)
    parts = [np.nan_to_num(np.asarray(part, float)) for part in (*data, truth.curves)]
    return [float(moment) for part in parts for moment in (part.mean(), part.std())]


def make_step(sweep: Sweep, size: tuple[int, int], mesh: Mesh, batch: int) -> Callable[..., Any]:
    """The jitted function from (replication numbers, (key, oracle)) to their scores."""

    def some(index: jax.Array, shared: tuple[jax.Array, Oracle]) -> Any:
        key, truth = shared

        def one(number: jax.Array) -> Any:
            return replicate(sweep, size, truth, jax.random.fold_in(key, number))

        return jax.lax.map(one, index, batch_size=batch if batch > 1 else None)

    return jax.jit(shard(some, mesh))


def _fitting_batch(sweep: Sweep, size: tuple[int, int], mesh: Mesh, shared: Any) -> int:
    """How many replications fit in half a device's memory. A CPU is fastest with one."""
    device = mesh.devices.flat[0]
    memory = None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")
    if not memory:
        return 1
    step: Any = make_step(sweep, size, mesh, 1)
    needs = step.lower(np.zeros(mesh.size, np.int32), shared).compile().memory_analysis()
    return int(np.clip(memory // (2 * needs.temp_size_in_bytes + 1), 1, 256))


def _missing(sweep: Sweep, blocks: list[store.Block]) -> np.ndarray:
    done = [number for block in blocks for number in block["index"]]
    return np.setdiff1d(np.arange(sweep.replications), done).astype(np.int32)


def block_shape(todo: int, block: int | None, batch: int, devices: int) -> tuple[int, int]:
    """Replications for each device in a block, and in a batch.

    One program serves all blocks, so they are made equal and the last needs little padding.
    """
    most = -(-(block or max(batch, _PER_DEVICE) * devices) // devices)
    each = split(-(-todo // devices), most)[1]
    return each, split(each, batch)[1]


def _continuing(sweep: Sweep, folder: Path | None) -> Sweep:
    """A folder of version 1 holds the paper's estimator, so it is finished with that."""
    if (
        folder is None
        or not (folder / "sweep.json").exists()
        or store.read_manifest(folder)["version"] > 1
    ):
        return sweep
    if any(method.band == "studentized" for method in sweep.methods):
        note = (
            f"{folder} was begun by release 0.1, whose default band was wider. Its summary mixes "
            "both."
        )
        warnings.warn(note, AnalysisWarning, stacklevel=3)
    return replace(sweep, methods=[replace(m, balance=bool(m.balance)) for m in sweep.methods])


def run(
    sweep: Sweep,
    out: str | os.PathLike[str] | None = None,
    *,
    block: int | None = None,
    batch: int | None = None,
    devices: Sequence[Any] | None = None,
) -> pd.DataFrame:
    """Run the sweep, and return each score's mean and Monte Carlo standard error.

    Args:
        out: a folder for finished blocks, `summary.csv` and figures. A second call
            resumes it. After `jax.distributed.initialize`, all hosts must share it.
        block: replications between saves, by default 10 or a batch for each device.
        batch: replications that a device vectorises; by default what fits its memory.
        devices: by default all of this host's.
    """
    refuse_after_fork()
    folder, mesh = None if out is None else Path(out), make_mesh(devices)
    sweep = _continuing(sweep, folder)
    settings = settings_of(sweep)
    host, hosts = jax.process_index(), jax.process_count()
    if hosts > 1 and folder is None:
        raise InputError(
            "Several hosts exchange results through a folder. Give out=, on a shared disk."
        )
    for name, value in (("block", block), ("batch", batch)):
        check_count(name, 1 if value is None else value, 1, 10**6)
    results = {}
    with jax.enable_x64(sweep.precision == "float64"):
        shared = device_key(sweep.seed, 4), oracle(sweep)
        if folder is not None:
            store.claim(folder, settings, _probe(sweep, shared[1]))
        meeting = Meeting(folder, host, hosts)
        for size in sweep.sizes:
            results[size] = [] if folder is None else store.load_blocks(folder, size)
            todo = _missing(sweep, results[size])
            todo = todo[todo % hosts == host]
            if not todo.size:
                continue
            most = batch or _fitting_batch(sweep, size, mesh, shared)
            each, width = block_shape(todo.size, block, most, mesh.size)
            step, count = make_step(sweep, size, mesh, width), each * mesh.size
            for start in track(range(0, todo.size, count), f"Blocks at n = {size[0]}"):
                index = todo[start : start + count]
                scores = jax.device_get(step(np.resize(index, count), shared))
                done = {
                    f"{m}.{k}": v[: index.size]
                    for m, part in enumerate(scores)
                    for k, v in part.items()
                }
                results[size].append(done | {"index": index})
                if folder is not None:
                    store.save_block(folder, size, results[size][-1])
                meeting.check()
    # If another host dies, jax.distributed ends this one too, so the wait is not endless.
    for size in sweep.sizes:
        while folder is not None and _missing(sweep, results[size]).size:
            meeting.check()
            time.sleep(1)
            results[size] = store.load_blocks(folder, size)
    summary = summarise(settings, results)
    if folder is not None and host == 0:
        from ..scoring.figures import write_summary

        write_summary(folder, summary)
    if summary.failed.any():
        note = (
            f"Up to {summary.failed.max()} of {sweep.replications} replications failed (an empty "
            "arm, an outcome outside the thresholds, or a NaN) and are left out of the means."
        )
        warnings.warn(note, AnalysisWarning, stacklevel=2)
    return summary


def read(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """The summary of whatever a sweep's folder holds so far."""
    settings = store.read_manifest(Path(folder))["settings"]
    sizes = [(n_source, n_target) for n_source, n_target in settings["sizes"]]
    return summarise(settings, {size: store.load_blocks(Path(folder), size) for size in sizes})
