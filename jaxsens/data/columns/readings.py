"""How each column was read, for the terminal and the report."""

from typing import Any

import pandas as pd

from ..labels import Column, Reading
from ..roles import Roles
from ..table import Table, plain
from . import convert
from .cells import any_of
from .events import is_standard_flag


def _describe(values: pd.Series, role: str, encoded: tuple[Column, ...]) -> str:
    own = [c for c in encoded if plain(c.covariate) == plain(values.name)]
    if role in ("cluster", "strata"):
        return f"{values.nunique():,} identifiers"
    numeric = (
        any(c.level is None for c in own)
        if role == "covariate"
        else role not in ("treatment", "event")
    )
    if numeric and convert.is_numeric(values):
        return f"numbers from {values.min():.6g} to {values.max():.6g}"
    names = sorted(convert.levels(values)[1])
    return f"{len(names)} categories: " + ", ".join(names[:6]) + ", ..." * (len(names) > 6)


def readings(
    table: Table,
    title: str,
    design: dict[str, Any],
    roles: Roles,
    encoded: tuple[Column, ...],
    arms: tuple[str, str],
) -> list[Reading]:
    uses = [("outcome", roles.target_outcome)]
    if title == "study":
        uses = [("outcome", roles.outcome), ("event", roles.event), ("treatment", roles.treatment)]
    uses += [*design.items(), ("propensity", roles.propensity_column)]
    found = []
    for role, name in uses + [("covariate", name) for name in roles.covariates]:
        if name is not None:
            as_stored = role not in ("covariate", "treatment", "event")
            text = _describe(
                table.column(name) if as_stored else table.labelled(name), role, encoded
            )
            text += f"; {arms[1]} is compared with {arms[0]}" * (role == "treatment")
            if role == "event":
                value = 0 if is_standard_flag(table, roles) else roles.event_value
                text += f"; {any_of(value)} is the event" * (value is not None)
                text += f"; {any_of(roles.competing)} competes" * (roles.competing is not None)
            if role == "outcome" and roles.outcome_value is not None:
                text += f"; {any_of(roles.outcome_value)} counts as 1"
            found.append(
                Reading(title, str(name), role, text, int(table.column(name).isna().sum()))
            )
    return found
