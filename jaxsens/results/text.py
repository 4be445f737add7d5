"""Text that shows what it holds, and cannot act as anything else."""

import re
from typing import Any

import pandas as pd

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
UNRELIABLE = "NOT RELIABLE: these limits may miss the truth. The warnings say why."


def printable(text: Any) -> str:
    """The text with control characters spelt out, so a terminal does not obey them."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(text))


def number(value: Any) -> str:
    """Four significant digits, with no exponent for the sizes that people write out."""
    if not isinstance(value, float):
        return printable(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value + 0.0:.4g}"


def table_text(frame: pd.DataFrame, most: int = 60) -> str:
    """The frame as aligned text, with the middle left out past `most` rows."""
    if len(frame) <= most:
        return str(frame.map(number).to_string(index=False))
    lines = table_text(pd.concat([frame.head(10), frame.tail(10)])).splitlines()
    return "\n".join(
        [*lines[:11], f"... {len(frame) - 20:,} more rows in .to_frame()", *lines[11:]]
    )


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which no text cell starts a spreadsheet formula."""

    def guard(cell: Any) -> Any:
        return (
            "'" + cell
            if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
            else cell
        )

    text = {
        name: frame[name].map(guard) for name in frame.select_dtypes(exclude=["number", "bool"])
    }
    return str(frame.assign(**text).to_csv(index=False, lineterminator="\n"))
