"""The report's one HTML page."""

import base64
import platform
from collections.abc import Callable
from importlib.metadata import version

import jinja2

from .. import __version__
from ..results.text import number, printable
from .findings import Findings


def draft(findings: Findings) -> Callable[[dict[str, bytes]], str]:
    """The page, once it is given its figures."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxsens.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(number=number, printable=printable)
    versions = {"jaxsens": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "flax", "optax", "numpy", "pandas")}
    template, tables = environment.get_template("report.html.jinja"), findings.tables()

    def html(figures: dict[str, bytes]) -> str:
        images = {name: base64.b64encode(data).decode() for name, data in figures.items()}
        return template.render(findings=findings, tables=tables, images=images, versions=versions)

    return html
