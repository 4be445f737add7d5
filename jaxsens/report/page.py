"""The report's one HTML page."""

import base64
import platform
from importlib.metadata import version

import jinja2
import pandas as pd

from .. import __version__
from ..results.text import number, printable
from .findings import Findings


def template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxsens.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(number=number, printable=printable)
    versions = {"jaxsens": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "flax", "optax", "numpy", "pandas")}
    return environment.get_template("report.html.jinja", globals={"versions": versions})


def html(
    page: jinja2.Template,
    findings: Findings,
    tables: dict[str, pd.DataFrame],
    figures: dict[str, bytes],
) -> str:
    images = {name: base64.b64encode(data).decode() for name, data in figures.items()}
    return page.render(findings=findings, tables=tables, images=images)
