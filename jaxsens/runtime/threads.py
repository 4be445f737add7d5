"""The scope that analyses run in, and work spread over the cores."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxsens_kernels.cores import usable_cores

from .forks import refuse_after_fork

Item = TypeVar("Item")
Value = TypeVar("Value")

_MOST_THREADS = 8  # Python's share of each step would starve more.
_SPARE_THREADS = 2  # They use a core while its thread hands a program over, or waits to wake.


class _Worker(threading.local):
    busy = False


_worker = _Worker()


_limiting_blas = threading.Lock()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Idle BLAS threads spin, which halves the speed of XLA's and of ours.

    The first thread in holds the limit until it leaves, since threadpoolctl lets no other lift it.
    """
    with ExitStack() as held:
        if _limiting_blas.acquire(blocking=False):
            held.callback(_limiting_blas.release)
            held.enter_context(_blas().limit(limits=1))
        yield


@contextmanager
def computing() -> Iterator[None]:
    """Float64, with infinities and NaNs as silent in NumPy as they are in JAX."""
    refuse_after_fork()
    # NumPy arrays go to programs by design, so a caller's guard on that is not meant for them.
    with jax.enable_x64(True), jax.transfer_guard("allow"):  # noqa: SIM117
        with np.errstate(all="ignore"), _one_blas_thread():
            yield


def cores() -> int:
    return min(usable_cores(), _MOST_THREADS)


def parallel(
    function: Callable[[Item], Value], items: Iterable[Item], worthwhile: bool = True
) -> Generator[Value, None, None]:
    """`map` in threads. Results keep their order, so sums do not depend on the cores."""
    todo = list(items)
    if len(todo) < 2 or cores() < 2 or _worker.busy or not worthwhile:
        yield from map(function, todo)
        return
    # JAX's scopes belong to a thread, so this one is carried over.
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(item: Item) -> Value:
        _worker.busy = True
        with computing(), jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(cores() + _SPARE_THREADS)
    waiting: deque[Future[Value]] = deque()
    try:
        for item in todo:
            waiting.append(pool.submit(copy_context().run, run, item))
            if len(waiting) > 3 * cores():
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        # After Ctrl-C, what is running is not waited for.
        pool.shutdown(wait=False, cancel_futures=True)
