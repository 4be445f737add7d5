"""Device programs of fixed shapes, compiled once for all data sets and kept between runs.

Callers cut their rows into padded blocks, so a new data set meets the same programs. A
program that is found on disk is not even traced.
"""

import hashlib
import os
import pickle
import platform
import sys
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxsens_kernels import hardware
from jaxsens_kernels.cores import ONE_CORE, accepted

from . import cache as disk
from . import edition
from .arrays import traced

# Blocks are spread over the cores whole, which is cheaper than splitting each loop. They are
# also too small to repay setting up XLA's matrix library.
_LOOPS = ONE_CORE | {"xla_cpu_use_fusion_emitters": False}
_PROFILES: dict[str, dict[str, Any]] = {
    # Many small operations, which compile on all cores.
    "small": _LOOPS,
    # A few long loops.
    "large": _LOOPS | {"xla_cpu_parallel_codegen_split_count": 1},
    # Binning and training, which run long enough to repay the new emitters' slower compile.
    "hot": ONE_CORE,
    # A whole analysis, or the user's design.
    "sweep": dict(_LOOPS),
}
# Only for small programs of fixed shapes. With these, a large one has taken all memory to compile.
_PROFILES |= {
    f"{name} and wide": _PROFILES[name] | {"xla_cpu_prefer_vector_width": 512}
    for name in ("large", "hot")
}
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_optimization_level",
    "jax_exec_time_optimization_effort",
)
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
    for path in edition.source_files():
        digest.update(path.read_bytes())
    machine = platform.machine(), platform.python_version(), _processor()
    return repr((digest.hexdigest(), machine, os.environ.get("XLA_FLAGS")))


def _versions() -> list[str]:
    """Of the libraries as they were imported, or else as they would be."""
    names = "jax", "jaxlib", "flax", "optax"
    return [getattr(sys.modules.get(name), "__version__", None) or version(name) for name in names]


def _settings() -> tuple[Any, ...]:
    """All that changes a program besides its arguments."""
    config = (getattr(jax.config, name, None) for name in _SETTINGS)
    return hardware.accelerated(), hardware.step_values(0), *config


def fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    """Changes whenever what the user's function computes does, as when it is edited in place."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        lowered = jax.jit(lambda *arrays: function(*arrays)).lower(*arguments)
    return hashlib.sha256(lowered.as_text().encode()).hexdigest()


def _compile(function: Callable[..., Any], arguments: Any, profile: str, device: Any) -> Any:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return _finish(jax.jit(function).lower(*arguments), profile, device)


def _finish(lowered: Any, profile: str, device: Any) -> Any:
    options = _PROFILES[profile] if device.platform == "cpu" else {}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile({k: v for k, v in options.items() if accepted(k, v)})


def _fetch(about: str, devices: list[Any], make: Callable[[str], Any]) -> Any:
    device = devices[0]

    def entry() -> str:
        client = device.device_kind, device.client.platform_version
        return repr((about, _stamp(), _versions(), client))

    if not edition.unchanged():
        return make("")
    kept = disk.read(entry())
    if kept is not None:
        with suppress(Exception):  # Whatever stops it from loading, compiling again cures.
            code, inputs, outputs = pickle.loads(kept)
            if b"lapack_" in code:
                # JAX links LAPACK when it first lowers a call to it; until then a call crashes.
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, device.client, devices
            )
    # What comes out of JAX's own cache cannot be saved again, so a new name keeps it out.
    compiled = make(uuid.uuid4().hex * (disk.folder() is not None))
    try:
        data = pickle.dumps(serialize_executable.serialize(compiled))
    except Exception:  # Not every backend can; the program still runs.
        return compiled
    if edition.unchanged():  # Tracing may have imported more of it.
        disk.write(entry(), data)
    return compiled


def text_of(lowered: Any) -> str:
    """Stands for all that a lowered program does; empty if that lies partly in this process."""
    text = lowered.as_text()
    if "callback" in text:
        return ""
    return repr((hashlib.sha256(text.encode()).hexdigest(), lowered.in_tree, lowered.out_tree))


def compiled_once(lower: Callable[[], Any], devices: list[Any], about: str = "") -> Any:
    """Any program, the user's code too. It is kept on disk by its lowered text.

    Or by `about`, which saves lowering it. That must say all that is not in our own code.
    """
    lower = cache(lower)
    about = about or text_of(lower())
    if not about or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return _finish(lower(), "sweep", devices[0])
    name = repr((about, _settings(), [device.id for device in devices]))
    return _fetch(name, devices, lambda _: _finish(lower(), "sweep", devices[0]))


def kept_on_disk(jitted: Any) -> Callable[..., Any]:
    """A jitted function that is `compiled_once`, and gives NumPy arrays."""
    ready: dict[Any, Any] = {}

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = _device(), structure, _settings(), *map(jax.typeof, leaves)
        if key not in ready:
            ready[key] = compiled_once(lambda: jitted.lower(*arguments), [_device()])
        return jax.device_get(ready[key](*arguments))

    return call


def _wait_for(results: Any) -> Any:
    return jax.tree.map(np.asarray, results)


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
            return _fetch(repr((name, static, shapes, device.id)), [device], make)

        @wraps(function)
        def call(*arguments: Any, **static: Any) -> Any:
            leaves, structure = jax.tree.flatten(arguments)
            if traced(leaves):
                return function(*arguments, **static)
            arrays = ((x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves)
            device, shapes = _device(), (structure, _settings(), *arrays)
            key = (device, shapes, *static.items())
            compiled = ready.get(key)
            if compiled is None:
                with locks[key]:
                    compiled = ready.get(key) or build(arguments, static, shapes, device)
                    if len(ready) >= _MOST_HELD:
                        ready.clear()
                        locks.clear()
                    ready[key] = compiled
            return _wait_for(compiled(*arguments))

        return call

    return decorate
