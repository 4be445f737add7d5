"""`Fit.report`: the folder of `jaxsens analyze --out`, from a fit in hand."""

import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.study import Study
from ..errors import AnalysisWarning, InputError
from ..estimands.question import Question
from .analysis import Analysis, analyse
from .content.record import Record, fit_settings
from .output import files, folder
from .output.painter import paint_later

_DEFAULTS: dict[str, Any] = {field.name: field.default for field in fields(Question)} | {
    "tau": (0.25, 0.5, 0.75), "ate": False, "quantiles": False, "means": False, "risk": None,
    "risk_at": None, "survival": None, "calibrate": None, "calibration_quantile": 0.95,
    "frontier": True, "frontier_tau": None, "frontier_gamma": None, "frontier_lambda": None,
    "null": 0, "by": None, "labels": None, "units": None, "figures": "png",
}  # fmt: skip


def _names(given: Any) -> list[str]:
    return [part.strip() for part in given.split(",")] if isinstance(given, str) else list(given)


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, Mapping):
        return {str(name): str(text) for name, text in value.items()}
    return (
        [*map(_plain, value)]
        if isinstance(value, list | tuple | range)
        else np.asarray(value).tolist()
    )


def write(study: Study, out: Path, asked: dict[str, Any]) -> Path:
    for name in asked.keys() - _DEFAULTS.keys():
        raise InputError(f"report has no option {name!r}. Use one of {', '.join(_DEFAULTS)}.")
    values = _DEFAULTS | asked
    kept, labels = study.kept, study.labels.worded(values["labels"], values["units"])
    study = replace(study, labels=labels)
    study.kept.update(kept)  # No result depends on the labels.
    values = values | {"figures": _names(values["figures"])}
    if values["calibrate"] is not None:
        groups = _names(values["calibrate"])
        values["calibrate"] = [g if isinstance(g, str) else "+".join(g) for g in groups]
    analysis = Analysis.of(values, study.horizon is not None, written=True)
    analysis.check(study.sample, study.labels, study.thresholds.size, study.horizon, study.support)
    folder.check_folder(out)
    plain = {name: _plain(value) for name, value in (_DEFAULTS | asked).items()}
    given = ", ".join(f"{k}={v!r}" for k, v in plain.items() if v != _plain(_DEFAULTS[k]))
    settings = fit_settings(study) | plain | {"seed": study.seed, "draws_seed": values["seed"]}
    record = Record(f"fit.report({out.name!r}{', ' * bool(given)}{given})", settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        done = analyse(study, analysis, record, paint_later)
    for note in files.write(out, [files.Part(*done, analysis.wishes.figures, out)], paint_later):
        warnings.warn(note, AnalysisWarning, stacklevel=4)
    return out / "report.html"
