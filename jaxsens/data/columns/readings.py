"""How each column was read, for the terminal and the report."""

from typing import Any

import numpy as np
import pandas as pd

from ..labels import Column, Labels, Reading, plain
from ..roles import Roles
from ..table import Table
from . import convert
from .cells import any_of, label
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


def _readings(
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


def event_in_words(table: Table, roles: Roles, event: np.ndarray) -> str:
    """The values that were in fact taken as the event, with their labels."""
    if roles.event is None:
        return ""
    column = table.column(roles.event)
    texts = {label(code): label(text) for code, text in table.labels.get(column.name, {}).items()}
    codes = sorted(convert.levels(column[event])[1])
    return f"{roles.event} = " + any_of([c + f" ({texts.get(c)})" * (c in texts) for c in codes])


def describe_tables(
    tables: list[Table],
    designs: list[dict[str, Any]],
    roles: Roles,
    encoded: tuple[Column, ...],
    arms: tuple[str, str],
) -> Labels:
    """The names and readings, with the study's own variable and value labels as titles."""
    study, indicator = tables[0], roles.outcome_value is not None
    titles = [(name, text) for name, text in study.titles.items() if study.has(name)]
    for name in (roles.outcome, roles.treatment):
        values, texts = study.column(name), study.labels.get(study.column(name).name, {})
        titles += [
            (f"{name}:{label(k)}", label(v)) for k, v in texts.items() if (values == k).any()
        ]
    titled = zip(tables, ("study", "target"), designs, strict=False)
    return Labels(
        outcome=str(roles.outcome) + f" = {any_of(roles.outcome_value)}" * indicator,
        indicator=indicator,
        competing=f"{roles.event} = {any_of(roles.competing)}" * (roles.competing is not None),
        treatment=str(roles.treatment),
        columns=encoded,
        lengths=tuple(len(table.frame) for table in tables),
        arms=arms,
        propensity=f"propensity={roles.propensity!r}",
        readings=tuple(r for table in titled for r in _readings(*table, roles, encoded, arms)),
        titles=tuple(titles),
    )
