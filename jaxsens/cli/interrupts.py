"""Ctrl-C.

A KeyboardInterrupt that lands inside JAX's import or one of its callbacks is swallowed, or
crashes the process. So the command leaves at once instead, except while it moves files.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def _leave(*_: object) -> None:
    # A progress bar hides the cursor.
    os.write(2, b"\x1b[?25h\n" * os.isatty(2) + b"Interrupted.\n")
    os._exit(130)


def exit_at_once() -> None:
    # A job that was started with Ctrl-C ignored keeps it so.
    if (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) != signal.SIG_IGN
    ):
        signal.signal(signal.SIGINT, _leave)


@contextmanager
def held_back() -> Iterator[None]:
    """Finish the block before obeying Ctrl-C."""
    if signal.getsignal(signal.SIGINT) is not _leave:
        yield
        return
    asked: list[bool] = []
    signal.signal(signal.SIGINT, lambda *_: asked.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _leave)
        if asked:
            signal.raise_signal(signal.SIGINT)
