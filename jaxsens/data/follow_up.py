"""How long censored times were followed."""

from ..runtime.arrays import Array, argsort, namespace
from .sample import Sample

AT_RISK, _AT_RISK_SHARE = 10, 0.1


def follow_up(sample: Sample) -> tuple[Array, Array]:
    """The last time at which both arms have enough at risk, and the last that both reach."""
    xp, time, seen = namespace(sample), sample.outcome, sample.arms & sample.seen
    people, order = seen * sample.people, argsort(-time)
    size, latest = people.sum(1, keepdims=True), xp.where(seen, time, -xp.inf).max(1)
    least = xp.minimum(xp.maximum(AT_RISK, _AT_RISK_SHARE * size), size / 2)
    supported = time[order][(people[:, order].cumsum(1) >= least).argmax(1)]
    # If the last people seen all had the event, the curve is known from there on.
    open_ended = (seen & (time == latest[:, None]) & ~sample.ended).any(1)
    return supported.min(), xp.where(open_ended, latest, latest.max()).min()
