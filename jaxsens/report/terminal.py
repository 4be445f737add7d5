"""Results and progress in a terminal."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.table import Table

from ..results.text import UNRELIABLE, number, printable
from ..runtime.progress import track, tracking

if TYPE_CHECKING:
    import pandas as pd

    from .content.exhibits import Exhibit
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


def show_table(title: str, frame: "pd.DataFrame", reliable: bool = True) -> None:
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
    if not reliable:
        say(UNRELIABLE, "bold red")
    console().print(table)


def show_exhibit(exhibit: "Exhibit") -> None:
    table = Table(*exhibit.headings, box=box.SIMPLE_HEAD, pad_edge=False)
    for column, right in zip(table.columns, exhibit.figures, strict=True):
        column.justify, column.overflow = "right" if right else "left", "fold"
    for row in exhibit.rows:
        table.add_row(*row)
    say(exhibit.title, "bold")
    console().print(table)


def show(findings: "Findings") -> None:
    """How the columns were read, who was studied, the warnings, the tables, then the reading."""
    from .content import exhibits, participants

    if findings.diagnostics is not None:
        show_table("How the columns were read", findings.diagnostics.columns())
    arms = findings.tables()["arms"].dropna(axis=1)
    show_table(participants.question([findings.study]), arms.drop(columns="event"))
    for note in findings.warnings:
        say(f"Warning: {note}", "yellow")
    console().print()
    for result in findings.printed().values():
        show_table(result._title, result._shown(), result.reliable)
    if findings.subgroups is not None:
        show_table(f"By subgroup: {findings.subgroups.whole._title}", findings.subgroups.to_frame())
    if findings.overview is not None and findings.frontier is not None:
        show_exhibit(exhibits.effects([findings]))
    for line in findings.reading():
        say(line)


def run_steps(steps: dict[str, Callable[[], Any]]) -> Iterator[tuple[str, Any]]:
    """Each step's name and result, as it ends."""
    for name, step in steps.items():
        yield name, [step() for _ in track([name], f"Computing {name}")][0]


@contextmanager
def progress() -> Iterator[None]:
    """Show the library's long loops on standard error: bars in a terminal, else lines."""
    out = console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    bars = Progress(
        *columns, console=out, transient=True, redirect_stdout=False, disable=not out.is_terminal
    )

    def tracker(items: Sequence[Any], description: str) -> Iterator[Any]:
        task = bars.add_task(description, total=len(items))
        began = time.monotonic()
        for done, item in enumerate(items):
            # The first step includes compiling, so the pace is taken after it.
            began = time.monotonic() if done == 1 else began
            if not out.is_terminal and done % max(len(items) // 10, 1) == 0:
                left = (time.monotonic() - began) / max(done - 1, 1) * (len(items) - done)
                more = f", about {timedelta(seconds=round(left))} left" * (left >= 1)
                out.print(f"{description} ({done + 1}/{len(items)}{more})")
            yield item
            bars.advance(task)
        bars.remove_task(task)

    with bars, tracking(tracker):
        yield
