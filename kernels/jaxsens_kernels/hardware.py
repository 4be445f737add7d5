"""How much work one step of a loop should hold.

A CPU wants a step that fits its cache. On an accelerator each step waits for the one before,
so a step should fill its memory.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_ASSUMED_MEMORY = 16 << 30
_BYTES_A_VALUE = 96  # A GPU compile takes up to 57 for scratch; the rest is room for the inputs.
_tracing_for: ContextVar[bool | None] = ContextVar("accelerator", default=None)
_sharers: ContextVar[int] = ContextVar("sharers", default=1)


@contextmanager
def tracing_for(accelerator: bool) -> Iterator[None]:
    token = _tracing_for.set(accelerator)
    try:
        yield
    finally:
        _tracing_for.reset(token)


@contextmanager
def shared_among(count: int) -> Iterator[None]:
    """For code that will run under `vmap` over so many items, which share the memory."""
    token = _sharers.set(_sharers.get() * count)
    try:
        yield
    finally:
        _sharers.reset(token)


def accelerated() -> bool:
    """Whether the code being traced is meant for a GPU or TPU."""
    if (chosen := _tracing_for.get()) is not None:
        return chosen
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) != "cpu"


def step_values(on_cpu: int) -> int:
    if not accelerated():
        return on_cpu
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    return max(min(int(memory) // _BYTES_A_VALUE, 1 << 30) // _sharers.get(), on_cpu)


def by_platform(function: Function) -> Function:
    """Trace `function` for a CPU and for an accelerator; lowering keeps the one that applies."""

    @wraps(function)
    def either(*args: Any, **kwargs: Any) -> Any:
        if _tracing_for.get() is not None:
            return function(*args, **kwargs)

        def traced(accelerator: bool) -> Callable[[], Any]:
            return tracing_for(accelerator)(lambda: function(*args, **kwargs))

        return jax.lax.platform_dependent(cpu=traced(False), default=traced(True))

    return cast(Function, either)
