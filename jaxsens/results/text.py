"""Text that shows what it holds, and cannot act as anything else."""

import html
import math
import re
from collections.abc import Sequence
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


def quantile_name(tau: float) -> str:
    return "median" if tau == 0.5 else f"{tau:g} quantile"


def effect_name(effect: str, outcome: str, tau: float = math.nan) -> str:
    """Such as "effect on the median of weight", to follow "the"."""
    if effect == "quantile effect":
        return f"effect on the {quantile_name(tau)} of {outcome}"
    return f"{effect} {'on' if effect.endswith('effect') else 'of'} {outcome}"


def notebook_html(title: str, frame: pd.DataFrame, reliable: bool, warnings: Sequence[str]) -> str:
    def escape(text: str) -> str:
        return html.escape(printable(text))

    shown = frame if len(frame) <= 60 else pd.concat([frame.head(10), frame.tail(10)])
    table = shown.map(number).to_html(index=False, border=0)
    more = f"<p>The first and last 10 of {len(frame):,} rows; .to_frame() has all.</p>"
    verdict = f'<p style="color: #c54300"><strong>{UNRELIABLE}</strong></p>'
    notes = "".join(f"<li>{escape(note)}</li>" for note in warnings)
    # These classes keep MathJax from reading a user's dollars as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(title)}</strong></p>'
        f"{verdict * (not reliable)}{table}{more * (shown is not frame)}"
        f"{f'<ul>{notes}</ul>' * bool(notes)}</div>"
    )
