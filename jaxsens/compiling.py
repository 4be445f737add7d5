"""`jax.jit` with options that suit one-off analyses, where compiling outlasts running."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

Value = TypeVar("Value")

_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_PROFILES: dict[str, dict[str, Any]] = {
    # Many small operations: half the compile time, and no slower to run.
    "small": _OLD_EMITTERS
    | {"xla_backend_optimization_level": 1, "xla_cpu_experimental_ynn_fusion_type": ""},
    # Long loops over rows, which need the vectoriser and the matrix library.
    "large": _OLD_EMITTERS,
    # Binning, whose scatters only the new emitters compile well.
    "scatter": {},
}


@cache
def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(profile: str) -> dict[str, Any]:
    """On a CPU, those of the profile's options that this XLA still knows."""
    wanted = _PROFILES[profile] if jax.default_backend() == "cpu" else {}
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


def compiled(*static: str, profile: str = "small") -> Callable[[Function], Function]:
    """Jit with these static arguments. Inside another trace, that one's options apply."""

    def decorate(function: Function) -> Function:
        nested = jax.jit(function, static_argnames=static)

        @cache
        def outermost() -> Callable[..., Any]:
            return jax.jit(function, static_argnames=static, compiler_options=_options(profile))

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # Under jit, even a constant comes back as a tracer.
            leaves = jax.tree.leaves((jax.device_put(False), args, kwargs))
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
            return (nested if traced else outermost())(*args, **kwargs)

        return cast(Function, call)

    return decorate


@contextmanager
def in_background(work: Callable[[], Value]) -> Iterator[Callable[[], Value]]:
    """Start `work` in a thread, so that it compiles while this thread traces.

    It gives a function that waits for the result. JAX's scopes belong to a thread, so the
    precision and the default device are carried over.
    """
    wide, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]

    def run() -> Value:
        with jax.enable_x64(wide), jax.default_device(device):
            return work()

    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(run).result
