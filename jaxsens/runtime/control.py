"""Loops and branches: Python's on NumPy arrays, and JAX's in a trace."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsens_kernels.scopes import varying_like

from .arrays import Array, stack, traced

State = TypeVar("State")

_inputs: ContextVar[Any] = ContextVar("inputs", default=())


@contextmanager
def depending_on(inputs: Any) -> Iterator[None]:
    """Inside `shard_map`, has loops start out varying over the mesh as these inputs do."""
    token = _inputs.set(inputs)
    try:
        yield
    finally:
        _inputs.reset(token)


def varying(state: State) -> State:
    return varying_like(jax.tree.map(jax.numpy.asarray, state), _inputs.get())


def maybe(flag: Array) -> bool:
    """For work that can be skipped when `flag` is false. A trace does it anyway."""
    return traced(flag) or bool(flag)


def replaced_if(flag: Array, function: Callable[[], State], state: State) -> State:
    """`function()` if `flag` holds, else `state`.

    It is a loop of at most one turn, which `vmap` skips if no item needs it, unlike a branch.
    """
    return loop(lambda now: now[0], lambda now: (False, function()), (flag, state))[1]


def loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State, like: Any = ()
) -> State:
    """A while loop, which is traced if its state or `like` is."""
    if not traced(state, like):
        while going(state):
            state = step(state)
        return state
    start = varying(state)

    def same_types(state: State) -> State:
        return jax.tree.map(lambda new, old: new.astype(old.dtype), varying(step(state)), start)

    return jax.lax.while_loop(going, same_types, start)


def scan(
    step: Callable[[State, Any], tuple[State, Any]], state: State, items: tuple[Array, ...]
) -> tuple[State, Any]:
    """The last state and each step's arrays, over the items' leading axis."""
    if traced(state, items):
        return jax.lax.scan(step, varying(state), items)
    found: Any = None
    for number, item in enumerate(zip(*items, strict=True)):
        state, values = step(state, item)
        leaves, structure = jax.tree.flatten(values)
        found = found or [np.empty((len(items[0]), *v.shape), v.dtype) for v in leaves]
        for whole, part in zip(found, leaves, strict=True):
            whole[number] = part
    return state, jax.tree.unflatten(structure, found)


def each(function: Callable[[Any], Any], items: Any, batched: bool = True) -> Any:
    """`function` over the items' leading axis, stacked; in a trace under `vmap`, if `batched`."""
    if traced(items):
        return jax.vmap(function)(items) if batched else jax.lax.map(function, items)
    count = len(jax.tree.leaves(items)[0])
    return stack([function(jax.tree.map(lambda v, k=k: v[k], items)) for k in range(count)])
