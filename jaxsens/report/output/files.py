"""From findings to the files of a report."""

import json
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...results.text import csv_text
from ..content import exhibits, figures
from ..content.exhibits import Exhibit
from ..findings import Findings
from . import folder, markup, page
from .painter import Painter, Pending, Picture


class Part(NamedTuple):
    """One comparison, its figures, the kinds of file wanted for those, and its folder."""

    findings: Findings
    started: dict[str, Pending]
    kinds: Sequence[str]
    out: Path


def _texts(tables: dict[str, Any], shown: dict[str, Exhibit], run: Any) -> dict[str, bytes]:
    texts = {f"{name}.csv": csv_text(frame) for name, frame in tables.items()}
    for name, exhibit in shown.items():
        texts |= {f"{name}.tex": markup.latex(exhibit), f"{name}.md": markup.markdown(exhibit)}
    texts["run.json"] = json.dumps(run, indent=1, allow_nan=False) + "\n"
    return {name: text.encode() for name, text in texts.items()}


def _images(pictures: dict[str, Picture], kinds: Sequence[str]) -> dict[str, bytes]:
    return {f"{name}.{kind}": p.files[kind] for name, p in pictures.items() for kind in kinds}


def write(
    out: Path,
    parts: list[Part],
    painter: Painter,
    undisturbed: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> list[str]:
    """Publish each part, and for several their shared page. Gives the figures' warnings."""
    found, kinds = [part.findings for part in parts], parts[0].kinds
    forest = painter(figures.forest_of_arms(found), kinds) if len(parts) > 1 else None
    # The last figures may still be drawing, so all that needs none is done first.
    template, shown = page.template(), [exhibits.of(findings) for findings in found]
    runs = [findings.record.json(findings.study) for findings in found]
    folders = {
        part.out: _texts(part.findings.tables(), own, run)
        for part, own, run in zip(parts, shown, runs, strict=True)
    }
    # Taken from the last, so that this process and the painter's meet in the middle.
    drawn = [
        {name: part.started[name]() for name in reversed(part.started)} for part in parts[::-1]
    ]
    sections = [page.Section(*each) for each in zip(found, shown, drawn[::-1], strict=True)]
    for part, section, run in zip(parts, sections, runs, strict=True):
        html = page.html(template, [section], section.tables, section.pictures, run)
        folders[part.out] |= _images(section.pictures, kinds) | {"report.html": html}
    if forest is not None:
        drawn.append({"forest": forest()})
        effects = [f.tables()["effects"].assign(treated=f.study.labels.arms[1]) for f in found]
        tables = {
            "effects": pd.concat(effects).set_index("treated").reset_index(),
            "arms": pd.concat([f.tables()["arms"] for f in found]).drop_duplicates(),
        }
        together = {"effects": exhibits.effects(found), "arms": exhibits.arms(found)}
        treated = [run["settings"]["treated"] for run in runs]
        run = runs[0] | {"settings": runs[0]["settings"] | {"treated": treated}}
        html = page.html(template, sections, together, drawn[-1], run)
        folders[out] = _texts(tables, together, run) | _images(drawn[-1], kinds)
        folders[out]["report.html"] = html
    with undisturbed():
        for path, files in folders.items():
            folder.publish(path, files)
    notes = (note for pictures in drawn for p in pictures.values() for note in p.warnings)
    return list(dict.fromkeys(notes))
