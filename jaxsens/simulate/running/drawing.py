"""A design at one grid point and size: what of it traces, and its draws."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from ...engine import Data
from ...errors import InputError
from ...runtime.programs import kept_on_disk
from ...runtime.random import device_key
from ..design import Data as PlainData
from ..design import Sweep
from ..grid import Point, is_number

Fixed = tuple[tuple[str, Any], ...]
_COUNTS = ("clusters", "target_clusters", "people", "target_people", "_widest")


def traces(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whatever else is wrong with the user's function shows when it is run on the host."""
    try:
        jax.eval_shape(function, *arguments)
    except InputError:
        raise
    except Exception:
        return False
    return True


def with_fields(data: Data, **fields: Any) -> Data:
    changed = copy.copy(data)
    vars(changed).update(fields)
    return changed


class Call:
    """The user's function, with some parameters fixed and the rest as arrays."""

    def __init__(self, function: Callable[..., Any], fixed: Fixed, rest: tuple[Any, ...]):
        self.function, self.fixed, self.rest = function, fixed, rest
        self.jitted = jax.jit(lambda first, numbers: self(first, numbers))
        self.compiled = kept_on_disk(self.jitted)

    def __call__(self, first: Any, numbers: Point) -> Any:
        rest = (np.array(value) if isinstance(value, tuple) else value for value in self.rest)
        return self.function(first, *rest, **dict(self.fixed), **numbers)


class Bound(NamedTuple):
    """A function at a grid point. Points that share a `call` share their programs.

    Attributes:
        numbers: the parameters that are traced.
    """

    call: Call
    numbers: Point
    on_device: bool

    def __call__(self, first: Any) -> Any:
        """On the host."""
        return jax.device_get(
            (self.call.compiled if self.on_device else self.call)(first, self.numbers)
        )


_call = lru_cache(maxsize=64)(Call)


def bind(sweep: Sweep, function: Any, point: Point, first: Any, *rest: Any) -> Bound:
    """Traces all numbers if it can; else not the whole ones, which may be shapes; else none."""
    grid = sweep.grid or {}
    numeric = [name for name, values in grid.items() if all(map(is_number, values))]
    whole = [name for name in numeric if all(isinstance(value, int) for value in grid[name])]
    for names in dict.fromkeys([tuple(numeric), tuple(n for n in numeric if n not in whole), ()]):
        call = _call(function, tuple((k, v) for k, v in point.items() if k not in names), rest)
        numbers = {k: np.int32(point[k]) if k in whole else np.float64(point[k]) for k in names}
        if traces(call.jitted, first, numbers):
            return Bound(call, numbers, True)
    return Bound(call, {}, False)


def sampler(sweep: Sweep, point: Point, size: tuple[int, int]) -> Bound:
    return bind(sweep, sweep.design.sample, point, device_key(0, 3), *size)


def checked(data: Any) -> Any:
    """A draw as `Data` of either kind."""
    if isinstance(data, tuple) and len(data) == 4:
        return PlainData(*data)
    if not isinstance(data, Data):
        raise InputError(
            f"The design must return a simulate.Data or an engine.Data; got {type(data).__name__}."
        )
    return data


def on_host(draw: Bound, key: jax.Array) -> Any:
    """A draw, with the counts that its shapes depend on."""
    data = checked(draw(key))
    return replace(data) if isinstance(data, Data) else data


def static_counts(draw: Bound) -> Fixed:
    """What `engine.Data` reads off columns that are not traced, if two draws agree on it."""
    if not isinstance(jax.eval_shape(draw.call.jitted, device_key(0, 3), draw.numbers), Data):
        return ()
    first, second = (on_host(draw, device_key(k, 3)) for k in (0, 1))
    same = (name for name in _COUNTS if getattr(first, name) == getattr(second, name))
    return tuple((name, getattr(first, name)) for name in same)


def check_rows(data: Any, size: tuple[int, int]) -> None:
    shapes, (n1, n0) = [np.shape(part) for part in data], size
    if len(shapes[0]) != 2 or shapes != [(n1, shapes[0][1]), (n1,), (n1,), (n0, shapes[0][1])]:
        raise InputError(
            f"The design must return x [{n1}, d], treatment [{n1}], outcome [{n1}] and target_x "
            f"[{n0}, d]; got {list(map(list, shapes))}."
        )
