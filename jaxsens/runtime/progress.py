"""Progress reports from long loops."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Tracker = Callable[[Sequence[Any], str], Iterable[Any]]

_tracker: ContextVar[Tracker | None] = ContextVar("tracker", default=None)


@contextmanager
def tracking(tracker: Tracker | None) -> Iterator[None]:
    """Send the steps of long loops to `tracker`."""
    token = _tracker.set(tracker)
    try:
        yield
    finally:
        _tracker.reset(token)


def track(items: Sequence[Item], description: str) -> Iterable[Item]:
    """Iterate, with a progress bar if one was asked for or standard error is a terminal."""
    tracker = _tracker.get()
    if tracker is not None:
        return tracker(items, description)
    from rich.console import Console
    from rich.progress import track as bar

    console = Console(stderr=True)
    if len(items) < 2 or not console.is_terminal:
        return items
    return bar(items, description, console=console, transient=True)
