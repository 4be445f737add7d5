"""What a function needs in order to be called from other people's JAX code."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxsens_kernels import hardware
from jaxsens_kernels.scopes import standard_promotion

from .arrays import afresh
from .control import depending_on, varying


@lru_cache(maxsize=256)
def _jitted(function: Callable[..., Any], static: tuple[tuple[str, Any], ...], *_: Any) -> Any:
    def run(*arrays: Any) -> Any:
        with depending_on(arrays), np.errstate(all="ignore"):
            return standard_promotion(function)(*varying(arrays), **dict(static))

    run.__name__ = function.__name__.lstrip("_")
    return jax.jit(run)


def call(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
    """`function` under `jit`, since run step by step it would compile every operation alone."""
    sized_for = hardware.accelerated(), hardware.step_values(0)
    return _jitted(function, tuple(static.items()), *sized_for)(*afresh(arrays))
