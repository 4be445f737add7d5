"""`jax.jit` with options that suit one-off analyses, where compiling outlasts running."""

import inspect
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax

from .cache import remembered

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")

_COMPILERS = 4
# Set only while `pipelined` rehearses.
_start_compiling: ContextVar[Callable[[Callable[[], Any]], Any] | None] = ContextVar(
    "start_compiling", default=None
)

# Splitting a program into more parts than there are cores only adds work.
_SPLIT = {"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32)}
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_SMALL = _OLD_EMITTERS | {"xla_cpu_experimental_ynn_fusion_type": ""}
_PROFILES: dict[str, dict[str, Any]] = {
    # A few passes over the rows, which cost less to run than to optimise.
    "light": _SMALL | {"xla_backend_optimization_level": 0},
    # Many small operations: half the compile time, and no slower to run.
    "small": _SMALL | {"xla_backend_optimization_level": 1},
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
    wanted = _PROFILES[profile] | _SPLIT if jax.default_backend() == "cpu" else {}
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


def _rehearse(jitted: Any, static: tuple[str, ...], *args: Any, **kwargs: Any) -> Any:
    """Start compiling a call, and return stand-ins for its results."""

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    call, start = inspect.signature(jitted).bind(*args, **kwargs), _start_compiling.get()
    for name in call.arguments.keys() - static:
        call.arguments[name] = jax.tree.map(describe, call.arguments[name])
    assert start is not None
    with _compiling_by(None):
        lowered = jitted.lower(*call.args, **call.kwargs)
    start(lowered.compile)
    return jax.tree.map(lambda x: jax.numpy.zeros(x.shape, x.dtype), lowered.out_info)


def compiled(*static: str, profile: str = "small") -> Callable[[Function], Function]:
    """Jit with these static arguments. Inside another trace, that one's options apply."""

    def decorate(function: Function) -> Function:
        nested = jax.jit(function, static_argnames=static)

        @cache
        def outermost() -> Callable[..., Any]:
            return jax.jit(
                remembered(function, static),
                static_argnames=static,
                compiler_options=_options(profile),
            )

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if _start_compiling.get() is not None:
                return _rehearse(outermost(), static, *args, **kwargs)
            # Under jit, even a constant comes back as a tracer.
            leaves = jax.tree.leaves((jax.device_put(False), args, kwargs))
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
            return (nested if traced else outermost())(*args, **kwargs)

        return cast(Function, call)

    return decorate


@contextmanager
def _compiling_by(start: Callable[[Callable[[], Any]], Any] | None) -> Iterator[None]:
    token = _start_compiling.set(start)
    try:
        yield
    finally:
        _start_compiling.reset(token)


def pipelined(work: Callable[[], Value]) -> Value:
    """`work()`, with each of its programs compiling in a thread while the next is traced.

    A rehearsal on shapes alone finds the programs, so `work` must be pure and traceable.
    """
    # JAX's scopes belong to a thread, so these are carried over.
    wide, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]

    def run(step: Callable[[], Any]) -> None:
        with jax.enable_x64(wide), jax.default_device(device):
            step()

    # A step that fails in the pool fails again below, where the caller sees it.
    with ThreadPoolExecutor(_COMPILERS) as pool:
        with _compiling_by(lambda step: pool.submit(run, step)):
            jax.eval_shape(work)
        return work()
