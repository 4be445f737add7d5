"""From the flags of `analyze` to checked settings. Mistakes that need no data stop here."""

import re
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.formats.read import File
from ..data.roles import Roles
from ..data.summary import Summary
from ..engine.limits.contrasts import SCALES
from ..engine.settings import Settings
from ..errors import InputError, check_choice, check_share, check_shares
from ..estimands.frontier import Conclusion
from ..estimands.question import Question


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What to work out and where to put it; each field is a flag."""

    tau: list[float]
    ate: bool
    quantiles: bool
    means: bool
    risk: str | None
    risk_at: float | None
    survival: list[float] | None
    calibrate: list[str] | None
    calibration_quantile: float
    frontier: bool
    subgroup: dict[str, Any] | None
    by: str | None
    trim: bool
    as_json: bool
    out: Path | None
    save: Path | None

    def __post_init__(self) -> None:
        check_shares("tau", self.tau)
        check_share("--calibration-quantile", self.calibration_quantile)
        check_choice("--risk", self.risk or "difference", SCALES)

    @property
    def benchmarks(self) -> list[list[str]] | None:
        """The groups to calibrate against: None for each covariate, or an empty list."""
        groups = self.calibrate or ["all" if self.out else "none"]
        return None if groups == ["all"] else [g.split("+") for g in groups if groups != ["none"]]


@dataclass(frozen=True, kw_only=True)
class Request:
    """One run of `analyze`; `shown` has every flag as the report lists it."""

    source: File
    target: File | Summary | None
    roles: Roles
    settings: Settings
    question: Question
    conclusion: Conclusion
    wishes: Wishes
    shown: dict[str, Any]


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


def _values(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags' text as values."""

    def numbers(flag: str) -> Any:
        return lambda text: parse_numbers(flag, text)

    def numbers_or(flag: str, is_list: Any) -> Any:
        return lambda text: parse_numbers(flag, text) if is_list(text) else _number_or_text(text)

    parsers = {
        **dict.fromkeys(["covariates", "categorical", "na", "calibrate"], _names),
        **dict.fromkeys(["source", "target", "target_summary", "out", "save"], Path),
        **{name: numbers(f"--{name}") for name in ("gamma", "tau", "support", "survival")},
        "lam": numbers("--lambda"),
        "frontier_gamma": numbers("--frontier-gamma"),
        "frontier_lambda": numbers("--frontier-lambda"),
        "frontier_tau": numbers_or("--frontier-tau", lambda text: text not in ("ate", "risk")),
        "thresholds": numbers_or("--thresholds", lambda text: "," in text or ":" in text),
        "propensity": _number_or_text,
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


def _from_flags(kind: Any, values: dict[str, Any]) -> Any:
    """A settings object, whose fields have the flags' names."""
    return kind(**{field.name: values[field.name] for field in fields(kind)})


def parse(flags: dict[str, Any]) -> Request:
    values = _values(flags)
    censored, of_risk = values["event"] is not None, values["frontier_tau"] == "risk"
    if of_risk or censored or values["risk_at"] is not None:
        values["risk"] = values["risk"] or "difference"
    # A median is often not reached, so trials report these.
    values["ate"], values["means"] = values["ate"] or censored, values["means"] or censored
    values["frontier_tau"] = values["frontier_tau"] or ("ate" if censored else [0.5])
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
    risk: dict[str, Any] = {"at": values["risk_at"], "scale": values["risk"]} if of_risk else {}
    # A report is shared, so it names the files and not the folders they were in.
    shown = {
        name: value.name
        if isinstance(value, Path)
        else flags[name]
        if name in ("frontier_gamma", "frontier_lambda")
        else value
        for name, value in values.items()
        if name not in ("as_json", "out", "save")
    }
    return Request(
        source=file("source", ""),
        target=Summary.read(summary) if summary else file("target", "target_"),
        roles=_from_flags(Roles, values),
        settings=_from_flags(Settings, values),
        question=_from_flags(Question, values),
        conclusion=Conclusion(
            tau=values["frontier_tau"], gamma=values["frontier_gamma"],
            lam=values["frontier_lambda"], null=values["null"], **risk,
        ),
        wishes=_from_flags(Wishes, values),
        shown=shown,
    )  # fmt: skip
