"""The report's one HTML page."""

import base64
import re
from typing import Any, NamedTuple

import jinja2

from ...results.text import number, printable
from ..content import methods, participants, reading
from ..content.exhibits import Exhibit
from ..findings import Findings
from .painter import Picture


class Section(NamedTuple):
    """One comparison."""

    findings: Findings
    tables: dict[str, Exhibit]
    pictures: dict[str, Picture]


def _no_breaks(match: re.Match[str]) -> str:
    return match[0].replace(" ", "\N{NO-BREAK SPACE}")


def template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(
        number=number,
        printable=printable,
        base64=lambda picture: base64.b64encode(picture.files["png"]).decode(),
        unbroken=lambda text: re.sub(r"(?<=[ΓΛ]) = |(?<=%) ", _no_breaks, text),
        methods=methods.paragraph,
    )
    return environment.get_template("report.html.jinja")


def _robustness(findings: Findings) -> list[str]:
    """What breaks the effect that the first figure shows."""
    found = (findings.overview and findings.overview.risk_frontier) or findings.frontier
    return reading.breakdown(found, findings.record.level, findings.randomised) if found else []


def html(
    page: jinja2.Template,
    sections: list[Section],
    tables: dict[str, Exhibit],
    pictures: dict[str, Picture],
    run: dict[str, Any],
) -> bytes:
    """`tables` and `pictures` are those of the first screen."""
    parts = [section.findings for section in sections]
    warnings = [
        # A warning that only some comparisons have says which.
        note
        if all(note in other.warnings for other in parts)
        else f"For {part.study.labels.arm_titles[1]}: {note}"
        for serious in (True, False)
        for part in parts
        for note in part.warnings
        if (note in part.reasons) == serious
    ]
    return page.render(
        sections=sections,
        tables=tables,
        pictures=pictures,
        run=run,
        question=participants.question([part.study for part in parts]),
        reliable=all(part.reliable for part in parts),
        robustness=_robustness(parts[0]) if len(parts) == 1 else [parts[0].scope],
        warnings=list(dict.fromkeys(warnings)),
    ).encode()
