"""A dense grid on all of a CPU's cores.

XLA shares out each small loop between threads, which costs about what it gains. Whole parts
of the Γ grid share out well, but only a call that is not being traced can arrange that.
"""

import inspect
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_LEAST_GAMMAS, _LEAST_VALUES = 8, 1 << 22  # For each thread.
# For a program that is given one core, while other calls of it run on the rest.
ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


@cache
def accepted(name: str, value: Any) -> bool:
    """Whether this XLA still has the option."""
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _on_one_cpu(leaves: list[Any]) -> bool:
    """Whether a call with these arguments would run now, on one CPU device."""
    # Under a trace, even a constant comes back as a tracer.
    arrays = [leaf for leaf in (jax.device_put(False), *leaves) if isinstance(leaf, jax.Array)]
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return False
    devices = {device for array in arrays for device in array.devices()}
    return len(devices) == 1 and devices.pop().platform == "cpu"


@partial(jax.jit, static_argnums=1)
def _join(parts: list[jax.Array], count: int) -> jax.Array:
    return jnp.concatenate(parts, 3)[:, :, :, :count]


def across_cores(jitted: Function) -> Function:
    """For a jitted function of `target` and `gammas`, whose result has Γ on axis 3."""
    signature = inspect.signature(jitted)

    @cache
    def on_one_core() -> Any:
        static = [name for name in ("product", "algorithm") if name in signature.parameters]
        options = {name: value for name, value in ONE_CORE.items() if accepted(name, value)}
        return jax.jit(
            wraps(jitted)(partial(jitted)), static_argnames=static, compiler_options=options
        )

    @wraps(jitted)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        if not _on_one_cpu(jax.tree.leaves(given)) or np.ndim(given["gammas"]) != 1:
            return jitted(*args, **kwargs)
        gammas = np.asarray(jax.device_get(given["gammas"]))
        work = gammas.size * sum(
            np.size(given[name].cdf) for name in ("source", "target") if name in given
        )
        threads = min(usable_cores(), gammas.size // _LEAST_GAMMAS, work // _LEAST_VALUES)
        if threads < 2:
            return jitted(*args, **kwargs)
        parts = np.pad(gammas, (0, -gammas.size % threads), "edge").reshape(threads, -1)
        given |= {
            name: jax.device_put(given[name]) for name in ("source", "target") if name in given
        }
        # JAX's scopes belong to a thread, so the caller's are carried over as they are.
        wide, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

        alone = on_one_core()

        def run(part: np.ndarray) -> Any:
            with jax.enable_x64(wide), jax.default_device(device):
                return alone(**given | {"gammas": jax.device_put(part)}).block_until_ready()

        with ThreadPoolExecutor(threads) as pool:
            return _join(list(pool.map(run, parts)), gammas.size)

    for name in ("lower", "trace", "eval_shape", "clear_cache"):
        setattr(call, name, getattr(jitted, name))
    return cast(Function, call)
