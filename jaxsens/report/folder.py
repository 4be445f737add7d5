"""The tables, figures and HTML report that `analyze --out` writes."""

import base64
import json
import platform
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from .. import __version__
from ..errors import InputError
from ..results.plots.effects import effects
from ..results.plots.style import png
from ..results.text import csv_text, number, printable
from .findings import Findings

_MANIFEST = ".jaxsens-files.json"


def _figures(findings: Findings) -> dict[str, bytes]:
    checks, frame = findings.diagnostics, findings.qte.to_frame()
    assert checks is not None
    plots: dict[str, Callable[..., Any]] = {"qte": partial(findings.qte.plot, x="tau")}
    # One quantile level keeps these two readable.
    central = frame[frame.tau == findings.central_tau]
    for name in ("gamma", "lam"):
        if frame[name].nunique() > 1:
            plots[f"qte_by_{name}"] = partial(
                effects, frame=central, outcome=findings.settings["outcome"], x=name
            )
    if findings.frontier is not None:
        taus = findings.frontier.breakdown().tau.dropna().unique().tolist() or [None]
        for k, tau in enumerate(taus):
            name = f"frontier_{tau:g}" if k else "frontier"
            plots[name] = partial(findings.frontier.plot, tau=tau, calibration=findings.calibration)
    if findings.cdf is not None:
        plots["cdf"] = findings.cdf.plot
    kinds = ["overlap"] * (checks.overlap().score.nunique() > 1) + ["propensity", "cdf_calibration"]
    for kind in kinds + ["balance"] * (not checks.balance().empty):
        plots[kind] = partial(checks.plot, kind=kind)
    return {name: png(draw) for name, draw in plots.items()}


def _html(findings: Findings, figures: dict[str, bytes]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxsens.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(number=number, printable=printable)
    versions = {"jaxsens": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "flax", "optax", "numpy", "pandas")}
    images = {name: base64.b64encode(data).decode() for name, data in figures.items()}
    return environment.get_template("report.html.jinja").render(
        findings=findings, tables=findings.tables(), images=images, versions=versions
    )


def check_folder(folder: Path) -> None:
    """Raise now, before the work, if results could not be written there."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder."
        ) from None


def publish(folder: Path, files: dict[str, bytes]) -> None:
    """Put all files in the folder, or leave it as it was.

    Files of an earlier run that this one lacks are removed, so results never mix.
    """
    try:
        earlier = {Path(name).name for name in json.loads((folder / _MANIFEST).read_text())}
    except (OSError, ValueError, TypeError):
        earlier = set()
    files = files | {_MANIFEST: json.dumps(sorted(files)).encode()}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".draft") as scratch:
            for name, data in files.items():
                Path(scratch, name).write_bytes(data)
            moves = [
                (folder / n, Path(scratch, f"old-{n}"))
                for n in earlier | set(files)
                if (folder / n).is_file()
            ]
            _move_all(moves + [(Path(scratch, name), folder / name) for name in files])
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error}. Earlier results there are unchanged."
        ) from error


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for old, new in moves:
            old.replace(new)
            done.append((old, new))
    except BaseException:
        for old, new in reversed(done):
            new.replace(old)
        raise


def write(findings: Findings, folder: Path) -> None:
    figures = _figures(findings)
    files = {f"{name}.csv": csv_text(frame).encode() for name, frame in findings.tables().items()}
    files |= {f"{name}.png": data for name, data in figures.items()}
    publish(folder, files | {"report.html": _html(findings, figures).encode()})
