"""The report's one HTML page."""

import base64
import platform
from importlib.metadata import version

import jinja2

from .. import __version__
from ..results.text import number, printable
from .findings import Findings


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
