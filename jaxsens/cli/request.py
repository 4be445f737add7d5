"""From the flags of `analyze` to checked settings. Mistakes that need no data stop here."""

import math
import re
import shlex
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.formats.read import File
from ..data.roles import Roles
from ..data.summary import Summary
from ..engine.settings import Settings
from ..errors import InputError
from ..report.analysis import Analysis, from_flags
from ..report.content.record import Record


@dataclass(frozen=True, kw_only=True)
class Request:
    """One run of `analyze`: what to read and fit, whom and what to ask about, and where it goes."""

    source: File
    target: File | Summary | None
    roles: Roles
    settings: Settings
    subgroup: dict[str, Any] | None
    trim: bool
    analysis: Analysis
    record: Record
    as_json: bool
    out: Path | None
    save: Path | None


def parse_numbers(flag: str, text: str) -> list[float]:
    """Numbers from "1,1.5,2", or from "1:4:51" for 51 even steps from 1 to 4."""
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        start, stop, count = text.split(":")
        if not 0 < int(count) <= 100_000:
            raise ValueError
        return np.linspace(float(start), float(stop), int(count)).round(12).tolist()
    except ValueError:
        raise InputError(
            f"{flag} takes numbers as 1,1.5,2 or as start:stop:count (up to 100,000); got {text!r}."
        ) from None


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _number_or_text(text: Any) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except (TypeError, ValueError):
            continue
    return text


def _conditions(flag: str, text: str) -> dict[str, Any]:
    """From "sex=1,age=50:,region=north+east"."""
    found: dict[str, Any] = {}
    for part in _names(text):
        name, equals, value = (piece.strip() for piece in part.partition("="))
        if not (name and equals and value) or name[-1] in "<>!" or name in found:
            raise InputError(
                f"{flag} takes one condition for each column, as sex=1, age=50: (50 or "
                f"more), age=20:50 or region=north+east; got {part!r}."
            )
        ends = [_number_or_text(end) if end else None for end in value.split(":")]
        ranged = len(ends) == 2 and not any(isinstance(end, str) for end in ends)
        # A level may itself end in a plus, as 65+ does.
        found[name] = tuple(ends) if ranged else re.split(r"\+(?=[^+])", value)
    return found


def _label(text: str) -> tuple[str, str]:
    name, equals, words = text.partition("=")
    if not (name and equals):
        raise InputError(f"--label takes COLUMN=TEXT, or COLUMN:VALUE=TEXT; got {text!r}.")
    return name.strip(), words.strip()


def _values(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags' text as values."""

    def numbers(flag: str) -> Any:
        return lambda text: parse_numbers(flag, text)

    def numbers_or(flag: str, is_list: Any) -> Any:
        return lambda text: parse_numbers(flag, text) if is_list(text) else _number_or_text(text)

    parsers = {
        **dict.fromkeys(["covariates", "categorical", "na", "calibrate", "figures"], _names),
        **dict.fromkeys(["source", "target", "target_summary", "out", "save"], Path),
        **{name: numbers(f"--{name}") for name in ("gamma", "tau", "support", "survival")},
        "lam": numbers("--lambda"),
        "frontier_gamma": numbers("--frontier-gamma"),
        "frontier_lambda": numbers("--frontier-lambda"),
        "frontier_tau": numbers_or("--frontier-tau", lambda text: text not in ("ate", "risk")),
        "thresholds": numbers_or("--thresholds", lambda text: "," in text or ":" in text),
        "propensity": _number_or_text,
        "labels": lambda given: dict(map(_label, given)) or None,
        **{
            name: partial(_conditions, "--" + name.replace("_", "-"))
            for name in ("subgroup", "where", "target_where")
        },
        "learner": lambda text: (
            dict(p.partition("=")[::2] for p in _names(text)) if "=" in text else text
        ),
    }
    return flags | {
        name: parse(flags[name]) for name, parse in parsers.items() if flags[name] is not None
    }


def _command(flags: dict[str, Any], parameters: list[Any], values: dict[str, Any]) -> str:
    """The command that gives these flags. A report is shared, so files lose their folders."""
    words = ["jaxsens", "analyze"]
    for parameter in parameters:
        given, value = flags[parameter.name], values[parameter.name]
        if given is None or given == parameter.default:
            continue
        if isinstance(given, bool):
            words.append((parameter.opts if given else parameter.secondary_opts)[0])
            continue
        for each in given if isinstance(given, list | tuple) else [given]:
            text = repr(each).removesuffix(".0") if isinstance(each, float) else str(each)
            flag = [name for name in parameter.opts if name.startswith("--")][:1]
            words += [*flag, (value.name or ".") if isinstance(value, Path) else text]
    return shlex.join(words)


def _shown(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, list | tuple):
        return [*map(_shown, value)]
    if isinstance(value, dict):
        return {name: _shown(item) for name, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value.name if isinstance(value, Path) else value


def parse(flags: dict[str, Any], parameters: list[Any]) -> Request:
    values = _values(flags)
    if values["target"] and values["target_summary"]:
        raise InputError("Give either --target or --target-summary, not both.")
    if values["target_where"] and not (values["target"] or values["target_summary"]):
        raise InputError("--target-where needs --target. For a stacked file, use --where.")
    inputs = [values[role] for role in ("source", "target", "target_summary")]
    if values["save"] and any(
        path and path.resolve() == values["save"].resolve() for path in inputs
    ):
        raise InputError(
            f"--save would overwrite your data in {values['save']}. Choose another path."
        )

    def file(role: str, own: str) -> Any:
        options = values["encoding"], values["decimal"], values[own + "sheet"], values["na"] or ()
        return values[role] and File(values[role], *options, values[own + "where"])

    summary = file("target_summary", "target_")
    grids = {name: flags[name] for name in ("frontier_gamma", "frontier_lambda")}
    own = {name: values[name] for name in ("as_json", "out", "save")}
    shown = {name: _shown(value) for name, value in (values | grids).items() if name not in own}
    return Request(
        source=file("source", ""),
        target=Summary.read(summary) if summary else file("target", "target_"),
        roles=from_flags(Roles, values),
        settings=from_flags(Settings, values),
        subgroup=values["subgroup"],
        trim=values["trim"],
        analysis=Analysis.of(values, values["event"] is not None, values["out"] is not None),
        record=Record(_command(flags, parameters, values), shown),
        **own,
    )
