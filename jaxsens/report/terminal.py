"""Results and progress in a terminal."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from ..results.text import number, printable
from ..runtime.progress import tracking

if TYPE_CHECKING:
    import pandas as pd

    from .findings import Findings


def console(stderr: bool = False) -> Console:
    """A console that prints users' text as it is, and cuts no column short in a pipe."""
    made = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not made.is_terminal:
        made.width = 400
    return made


def say(text: str, style: str = "", stderr: bool = False) -> None:
    out = console(stderr)
    out.print(printable(text), style=style, soft_wrap=not out.is_terminal)


def show_table(title: str, frame: "pd.DataFrame") -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in frame:
        table.add_column(
            printable(name),
            justify="right" if frame[name].dtype.kind in "fi" else "left",
            overflow="fold",
        )
    for row in frame.itertuples(index=False):
        table.add_row(*map(number, row))
    say(title, "bold")
    console().print(table)


def show(findings: "Findings") -> None:
    """Warnings, then the tables, then the reading."""
    for note in findings.warnings:
        say(f"Warning: {note}", "yellow")
    console().print()
    for result in (
        findings.qte,
        findings.ate,
        findings.quantiles,
        findings.frontier,
        findings.calibration,
    ):
        if result is not None:
            show_table(result._title, result._shown())
    for line in findings.reading():
        say(line)


@contextmanager
def progress() -> Iterator[None]:
    """Show the library's long loops on standard error: bars in a terminal, else lines."""
    out = console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    bars = Progress(
        *columns, console=out, transient=True, redirect_stdout=False, disable=not out.is_terminal
    )

    def tracker(items: Sequence[Any], description: str) -> Iterator[Any]:
        task = bars.add_task(description, total=len(items))
        for done, item in enumerate(items):
            if not out.is_terminal and done % max(len(items) // 10, 1) == 0:
                out.print(f"{description} ({done + 1}/{len(items)})")
            yield item
            bars.advance(task)
        bars.remove_task(task)

    with bars, tracking(tracker):
        yield
