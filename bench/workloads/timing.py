"""Clocks, memory, and new processes that run this code or an earlier release's."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]


def even(size):
    return {"gamma": np.linspace(1, 4, size), "lam": np.linspace(1, 3, size)}


def clock(function):
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(entries, rounds, tolerance=1e-10):
    """Median times of interleaved runs; the first entry is ours, and the reference answer."""
    first, times = (
        {name: clock(run) for name, run in entries.items()},
        {name: [] for name in entries},
    )
    for _ in range(rounds):
        for name, run in entries.items():
            times[name].append(clock(run)[0])
    ours = next(iter(entries))
    for name, (warmup, answer) in first.items():
        run = np.median(times[name] or [warmup])
        gap = np.abs(np.asarray(answer) - first[ours][1]).max() if tolerance else np.nan
        assert not gap > tolerance, (name, gap)
        print(
            f"  {name:28}{run:8.3f} s {run / np.median(times[ours]):7.2f}× ours; "
            f"compile {max(warmup - run, 0):4.1f} s" + f"; gap {gap:.0e}" * bool(tolerance),
            flush=True,
        )


def peak():
    import jax

    device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return f"peak memory {host / 1e9:.2f} GB" + (
        f", and {device / 1e9:.2f} GB on the device" if device else ""
    )


@cache
def release():
    """A folder with the earlier release's code."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", os.environ["RELEASE"]], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder.name, check=True)
    return folder


def whole_process(*arguments, cache=None, released=False):
    with tempfile.TemporaryDirectory() as scratch:
        settings = os.environ | {"JAXSENS_CACHE_DIR": cache or scratch}
        settings.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package is byte-compiled.
        if released:
            code = release().name
            settings["PYTHONPATH"] = f"{code}{os.pathsep}{code}/kernels"
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments],
            env=settings,
            cwd=scratch,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        )
        return time.perf_counter() - start, done.stdout


def run_part(function, *arguments, **options):
    """The time and output of a new process that calls `function` on these strings."""
    name = f"{function.__module__}:{function.__name__}"
    return whole_process(ROOT / "bench/speed.py", "--part", name, *map(str, arguments), **options)


def part(function, *arguments, **options):
    """Likewise, with the JSON on its last line."""
    took, text = run_part(function, *arguments, **options)
    return took, json.loads(text.splitlines()[-1])
