"""Device programs of fixed shapes, compiled once for all data sets and kept between runs.

Callers cut their rows into padded blocks, so a new data set meets the same programs. A
program that is found on disk is not even traced.
"""

import hashlib
import os
import pickle
import platform
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from . import cache as disk
from .arrays import traced

# Blocks are spread over the cores whole, which is cheaper than splitting each loop. They are
# also too small to repay setting up XLA's matrix library.
_BLOCKS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
_LOOPS = _BLOCKS | {"xla_cpu_use_fusion_emitters": False}
_PROFILES: dict[str, dict[str, Any]] = {
    # Many small operations.
    "small": _LOOPS,
    # A few long loops.
    "large": _LOOPS | {"xla_cpu_parallel_codegen_split_count": 1},
    # Binning and training, which run long enough to repay the new emitters' slower compile.
    "hot": _BLOCKS,
}
_MOST_HELD = 64  # Per function; the user's own networks could add programs without end.


def _device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as file:
        return next((line for line in file if line.startswith(("flags", "Features"))), "")
    return platform.processor()


@cache
def _stamp() -> str:
    """Changes whenever the code, its compiler or the processor does."""
    digest = hashlib.sha256()
    for package in ("jaxsens", "jaxsens_kernels"):
        for path in sorted(Path(str(files(package))).rglob("*.py")):
            digest.update(path.read_bytes())
    versions = [version(name) for name in ("jax", "jaxlib", "flax", "optax")]
    machine = platform.machine(), platform.python_version(), _processor()
    return repr((digest.hexdigest(), versions, machine, os.environ.get("XLA_FLAGS")))


def _compile(function: Callable[..., Any], arguments: Any, profile: str, device: Any) -> Any:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        lowered = jax.jit(function).lower(*arguments)
    if device.platform == "cpu":
        options = _PROFILES[profile]
        # A newer XLA may have dropped an option; leave each out in turn, then all.
        for dropped in (None, *options):
            with suppress(jax.errors.JaxRuntimeError):
                return lowered.compile({k: v for k, v in options.items() if k != dropped})
    return lowered.compile()


def _fetch(about: str, device: Any, make: Callable[[str], Any]) -> Any:
    about = repr((about, _stamp(), device.device_kind, device.client.platform_version))
    kept = disk.read(about)
    if kept is not None:
        with suppress(Exception):  # Whatever stops it from loading, compiling again cures.
            code, inputs, outputs = pickle.loads(kept)
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, device.client, [device]
            )
    # What comes out of JAX's own cache cannot be saved again, so a new name keeps it out.
    compiled = make(uuid.uuid4().hex * (disk.folder() is not None))
    try:
        data = pickle.dumps(serialize_executable.serialize(compiled))
    except Exception:  # Not every backend can; the program still runs.
        return compiled
    disk.write(about, data)
    return compiled


def program(profile: str = "large") -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Run a JAX function on NumPy arrays. Its keyword arguments are static.

    Under a trace the function is simply called. A static argument whose `private` is
    true holds the user's code, which may change, so its program stays off the disk.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        ready: dict[Any, Any] = {}
        locks: dict[Any, threading.Lock] = defaultdict(threading.Lock)

        def build(arguments: Any, static: dict[str, Any], shapes: Any, device: Any) -> Any:
            @wraps(function)
            def fixed(*arguments: Any) -> Any:
                return function(*arguments, **static)

            def make(suffix: str = "") -> Any:
                fixed.__name__ += suffix
                return _compile(fixed, arguments, profile, device)

            if any(getattr(value, "private", False) for value in static.values()):
                return make()
            name = function.__module__, function.__qualname__
            return _fetch(repr((name, static, shapes, device.id)), device, make)

        @wraps(function)
        def call(*arguments: Any, **static: Any) -> Any:
            leaves, structure = jax.tree.flatten(arguments)
            if traced(leaves):
                return function(*arguments, **static)
            device, shapes = _device(), (structure, *((x.shape, x.dtype) for x in leaves))
            key = (device, shapes, *static.items())
            compiled = ready.get(key)
            if compiled is None:
                with locks[key]:
                    compiled = ready.get(key) or build(arguments, static, shapes, device)
                    if len(ready) >= _MOST_HELD:
                        ready.clear()
                        locks.clear()
                    ready[key] = compiled
            return jax.tree.map(np.asarray, compiled(*arguments))

        return call

    return decorate
