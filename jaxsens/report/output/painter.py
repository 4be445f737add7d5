"""Figures as files, drawn by a second process while this one loads JAX and computes.

If that process cannot start or fails, the figures are drawn here, and come out the same.
"""

import gc
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from ...errors import AnalysisWarning

KINDS = ("png", "svg", "pdf")
Draw = Callable[..., Any]


class Picture(NamedTuple):
    """One figure in each kind of file. It always has a PNG, for the page."""

    files: dict[str, bytes]
    warnings: list[str]


Pending = Callable[[], Picture]  # Waits for a figure.
Painter = Callable[[Draw, Sequence[str]], Pending]  # Starts one.


def paint(draw: Draw, kinds: Sequence[str]) -> Picture:
    from ...results.plots.files import for_print

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AnalysisWarning)
        files = for_print(draw, dict.fromkeys(["png", *kinds]))
    return Picture(files, [str(w.message) for w in caught if w.category is AnalysisWarning])


def paint_later(draw: Draw, kinds: Sequence[str]) -> Pending:
    return lambda: paint(draw, kinds)


def _serve() -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    gc.disable()
    from ...results.plots import checks, effects, files, plane  # noqa: F401

    gc.freeze()
    gc.enable()
    while True:  # Until the input ends.
        answers.write(pickle.dumps(tuple(paint(*pickle.load(sys.stdin.buffer)))))
        answers.flush()


def _start() -> "subprocess.Popen[bytes] | None":
    # Once matplotlib is loaded there is little to save, and its settings may have been changed.
    if "matplotlib" in sys.modules or (os.cpu_count() or 1) < 2 or not sys.executable:
        return None
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        return None


@contextmanager
def painting(wanted: bool = True) -> Iterator[Painter]:
    """Enter this before importing JAX, so that both processes load their libraries at once."""
    process: Any = _start() if wanted else None
    if process is None:
        yield paint_later
        return

    def ask(job: bytes) -> Picture | None:
        try:
            process.stdin.write(job)
            process.stdin.flush()
            return Picture(*pickle.load(process.stdout))
        except Exception:
            process.kill()
            return None

    def start(draw: Draw, kinds: Sequence[str]) -> Pending:
        answer = queue.submit(ask, pickle.dumps((draw, kinds)))
        # One that has not begun is drawn here, since this process now has nothing else to do.
        return lambda: (not answer.cancel() and answer.result()) or paint(draw, kinds)

    queue = ThreadPoolExecutor(1)
    try:
        yield start
    finally:
        process.kill()
        queue.shutdown(cancel_futures=True)
        with suppress(OSError), process:  # Closes its pipes, which may be broken.
            pass


if __name__ == "__main__":
    _serve()
