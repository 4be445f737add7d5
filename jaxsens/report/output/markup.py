"""Tables as LaTeX and Markdown, in which a user's words stay text."""

import re

import numpy as np

from ..content.exhibits import Exhibit

_SYMBOLS = {
    "Γ": r"\Gamma", "Λ": r"\Lambda", "τ": r"\tau", "α": r"\alpha", "∞": r"\infty", "≤": r"\le",
    "≥": r"\ge", "×": r"\times", "<": "<", ">": ">", "|": "|",
}  # fmt: skip
_LATEX = str.maketrans(
    {letter: f"${name}$" for letter, name in _SYMBOLS.items()}
    | {letter: "\\" + letter for letter in "&%$#_{}"}
    # After a row's end these would be read as its options.
    | {letter: f"{{{letter}}}" for letter in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "–": "--"}
)
_MINUS = re.compile(r"(?<![\w-])-(?=[\d$])")
_LINE = 60  # Letters, past which a table's columns wrap.


def _tex(text: str) -> str:
    return _MINUS.sub("$-$", text.translate(_LATEX)).replace("$$", "${}$")


def latex(exhibit: Exhibit) -> str:
    """A float that needs the packages booktabs and tabularx."""
    columns = zip(exhibit.headings, *exhibit.rows, strict=True)
    widths = [max(map(len, column)) for column in columns]
    kinds, name, width = ["lr"[right] for right in exhibit.figures], "tabular", ""
    if sum(widths) > _LINE:
        # Wrapping columns, whose shares of the line must add up to their number.
        shares = np.sqrt(np.maximum(widths, 20))
        shares /= shares.mean()
        sides = ["left" if right else "right" for right in exhibit.figures]
        kinds = [
            rf">{{\hsize={share:.3f}\hsize\ragged{side}\arraybackslash}}X"
            for share, side in zip(shares, sides, strict=True)
        ]
        name, width = "tabularx", r"{\linewidth}"
    head, *body = (" & ".join(map(_tex, row)) + r" \\" for row in [exhibit.headings, *exhibit.rows])
    lines = [
        r"% \usepackage{booktabs,tabularx}",
        r"\begin{table}\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{_tex(exhibit.title)}}}",
        rf"\begin{{{name}}}{width}{{{''.join(kinds)}}}",
        *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
        rf"\end{{{name}}}",
        *(rf"\par\smallskip{{\footnotesize\raggedright {_tex(n)}\par}}" for n in exhibit.notes),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _md(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$&#~@^]|:(?=\S)", r"\\\g<0>", text)


def markdown(exhibit: Exhibit) -> str:
    rule = ["--:" if right else ":--" for right in exhibit.figures]
    rows = [[*map(_md, exhibit.headings)], rule, *([*map(_md, row)] for row in exhibit.rows)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([f"**{_md(exhibit.title)}**", table, *map(_md, exhibit.notes)]) + "\n"
