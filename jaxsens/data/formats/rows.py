"""Finding the header among rows of cells, and the columns under it."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ...errors import InputError
from ..labels import plain

HEADER_SEARCH = 50
Row = tuple[int, list[Any]]  # Its number in the file, and its cells.


def filled(cell: Any) -> bool:
    return cell is not None and (not isinstance(cell, str) or bool(cell.strip()))


def find_header(head: list[Row], wanted: set[str], name: str) -> int:
    """The place, among the first rows, of the one that names most of the wanted columns."""
    if not any(any(map(filled, cells)) for _, cells in head):
        raise InputError(f"{name} is empty. It needs a header row and data below it.")
    found = [
        (len(wanted & set(map(plain, cells))), min(sum(map(filled, cells)), 2))
        for _, cells in head[:HEADER_SEARCH]
    ]
    return found.index(max(found))


def collect(
    rows: Iterable[Row], header: list[str], wanted: set[str], name: str, place: str
) -> pd.DataFrame:
    """The wanted columns, indexed by the rows' numbers. Empty rows are skipped."""
    needed = max(k for k, cell in enumerate(header) if cell) + 1
    keep = [k for k, cell in enumerate(header) if plain(cell) in wanted]
    lines, kept = [], []
    for line, cells in rows if keep else ():
        if not any(map(filled, cells)):
            continue
        if len(cells) < needed or any(map(filled, cells[len(header) :])):
            raise InputError(
                f"{name}, {place} {line}: {len(cells)} fields under a header of {needed}. Remove "
                "notes below the table, fill short rows, and quote cells that hold the delimiter."
            )
        lines.append(line)
        kept.append([cells[k] for k in keep])
    return pd.DataFrame(kept, index=lines, columns=[header[k] for k in keep], dtype=object)
