"""The report's figures, and its one HTML page."""

import base64
import platform
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import jinja2

from .. import __version__
from ..results.plots import effects
from ..results.plots.style import png
from ..results.text import number, printable
from .findings import Findings


def _plots(findings: Findings) -> dict[str, Callable[..., Any]]:
    checks, qte = findings.diagnostics, findings.qte
    assert checks is not None
    plots: dict[str, Callable[..., Any]] = {"qte": partial(qte.plot, x="tau")}
    # One quantile level keeps these two readable.
    frame = qte.to_frame()
    central = replace(qte, _frame=frame[frame.tau == findings.central_tau])
    plots |= {
        f"qte_by_{x}": partial(central.plot, x=x)
        for x in ("gamma", "lam")
        if frame[x].nunique() > 1
    }
    if findings.frontier is not None:
        marks: dict[str, Any] = {"calibration": findings.calibration, "shift": findings.shift}
        for k, tau in enumerate(
            findings.frontier.breakdown().tau.dropna().unique().tolist() or [None]
        ):
            plots[f"frontier_{tau:g}" if k else "frontier"] = partial(
                findings.frontier.plot, tau=tau, **marks
            )
    plots |= {
        name: result.plot
        for name, result in (("cdf", findings.cdf), ("survival", findings.curves))
        if result
    }
    if findings.subgroups is not None:
        whole, rows = findings.subgroups.whole, findings.subgroups.to_frame()
        rows = rows[(rows.gamma == rows.gamma.max()) & (rows.lam == rows.lam.max())]
        effect = f"{whole._effect} at Γ = {rows.gamma.max():g}, Λ = {rows.lam.max():g}"
        plots["forest"] = partial(effects.forest, frame=rows, effect=effect, null=whole._no_effect)
    kinds = ["overlap"] * (checks.overlap().score.nunique() > 1) + ["propensity", "cdf_calibration"]
    return plots | {
        kind: partial(checks.plot, kind=kind)
        for kind in kinds + ["balance"] * (not checks.balance().empty)
    }


def figures(findings: Findings) -> dict[str, bytes]:
    return {name: png(draw) for name, draw in _plots(findings).items()}


def html(findings: Findings, figures: dict[str, bytes]) -> str:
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
