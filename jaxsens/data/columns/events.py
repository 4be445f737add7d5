"""How each time ended: in the event, in a competing one, or censored."""

import re
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..labels import plain
from ..roles import Roles
from ..table import Table
from . import convert, suspects

_CENSORING_NAME = re.compile(r"cens|cnsr")


class Endings(NamedTuple):
    event: np.ndarray
    competing: np.ndarray


def is_standard_flag(table: Table, roles: Roles) -> bool:
    """Whether CDISC's rule applies: CNSR is 0 for an event, and a positive code for censoring."""
    return plain(table.column(roles.event).name) == "cnsr" and roles.event_value is None


def _by_the_standard(table: Table, name: Any, notes: list[str]) -> np.ndarray:
    codes = convert.numbers(table, name)
    if (odd := (codes < 0) | (codes % 1 > 0)).any():
        raise InputError(
            f"{table.first(name, odd)}, which CDISC does not allow. Say which value marks the "
            "event with event_value= (--event-value)."
        )
    notes.append(
        f"{name!r} was read as CDISC defines it: 0 is an event, and a positive code is censored. "
        "If yours is otherwise, set event_value= (--event-value)."
    )
    return np.asarray(codes == 0)


def read_endings(table: Table, roles: Roles, notes: list[str], in_study: bool = True) -> Endings:
    name, given = roles.event, table.column(roles.event).notna().to_numpy()
    competing = np.zeros(given.size, bool)
    suspects.check_spelling(name, table, notes)
    if roles.competing is not None:
        try:
            competing = convert.marks_any(table, name, roles.competing, "competing", notes)
        except InputError:
            if in_study:
                raise
    if standard := is_standard_flag(table, roles):
        event = _by_the_standard(table, name, notes)
    elif roles.event_value is not None:
        event = convert.marks_any(table, name, roles.event_value, "event_value", notes)
    else:
        event = np.zeros(given.size, bool)
        event[~competing] = convert.flags(
            table.rows(~competing), name, "event_value", "marks the event"
        )
        if _CENSORING_NAME.search(plain(name)):
            notes.append(
                f"{name!r} is named like a censoring flag, but its 1, true or yes was taken as "
                "the event. Set event_value= (--event-value) to change or confirm that."
            )
    if (event & competing).any():
        raise InputError(
            f"{table.first(name, event & competing)}, which marks both the event and a "
            "competing one. List it once."
        )
    others = convert.levels(table.column(name)[given & ~event & ~competing])[1]
    if len(others) > 1 and not standard:
        notes.append(
            f"The values {', '.join(map(repr, sorted(others)[:6]))} of {name!r} all count as "
            "censoring. If one is a competing event, name it with competing= (--competing), or "
            "risks will overstate the share who have the event."
        )
    return Endings(event, competing)


def refuse_selective_gaps(table: Table, roles: Roles) -> None:
    """Times that are blank for just the censored, or just the events, are not missing by chance."""
    known = table.column(roles.event).notna().to_numpy()
    blank = table.column(roles.outcome).isna().to_numpy() & known
    if not blank.any():
        return
    ended = np.any(read_endings(table, roles, []), 0)
    for who, rows in (("censored rows", known & ~ended), ("rows with an event", ended)):
        if rows[blank].all() and (rows.sum() / known.sum()) ** blank.sum() < 1e-3:
            raise InputError(
                f"{roles.outcome!r} in {table.name} is blank only for {who} ({blank.sum():,} of "
                f"{rows.sum():,}), so dropping or modelling those would bias every result. Give "
                "each row its time: to the event, or for a censored one to its last follow-up."
            )
