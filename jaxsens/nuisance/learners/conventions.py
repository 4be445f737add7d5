"""scikit-learn's conventions, for estimators from it and from libraries that follow it."""

import copy
import inspect
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from ...errors import InputError

_ENCODERS = ("OneHotEncoder", "OrdinalEncoder", "TargetEncoder", "TableVectorizer")


def _parts(value: Any) -> Iterator[Any]:
    """The value, and all that its parameters hold: steps, members, grids and splitters."""
    yield value
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = value.get_params(deep=False)
    children = value.values() if isinstance(value, dict) else value
    for child in children if isinstance(value, dict | list | tuple) else ():
        yield from _parts(child)


def fresh_copy(estimator: Any, seed: int) -> Any:
    """A copy that has learnt nothing, with every unset `random_state` set."""
    model = copy.deepcopy(estimator)
    if hasattr(model, "get_params"):
        base = sys.modules.get("sklearn.base")
        model = base.clone(model) if base else type(model)(**model.get_params(deep=False))
    for part in _parts(model):
        if getattr(part, "random_state", 0) is None:
            part.random_state = seed
    return model


def is_classifier(model: Any) -> bool:
    tags = getattr(model, "__sklearn_tags__", None)
    try:
        kind = tags().estimator_type if tags else getattr(model, "_estimator_type", None)
    except AttributeError:  # A mixin without scikit-learn's base class.
        kind = None
    return kind == "classifier" or hasattr(model, "predict_proba")


def wants_categories(model: Any, names: set[str]) -> bool:
    """Whether it encodes categories itself, or picks one of these covariates by name."""
    return any(
        type(part).__name__ in _ENCODERS or (isinstance(part, list) and names & set(map(str, part)))
        for part in _parts(model)
    )


def _check_weights(model: Any) -> None:
    if hasattr(model, "steps"):
        return _check_weights(model.steps[-1][1])
    parameters = inspect.signature(model.fit).parameters
    if "sample_weight" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return None
    raise InputError(
        f"{type(model).__name__}.fit takes no sample_weight, which survey weights, counts "
        "and the bootstrap need. Use an estimator that does."
    )


@cache
def _taking_weights(pipeline: Any) -> type:
    def fit(self: Any, x: Any, y: Any = None, sample_weight: Any = None, **more: Any) -> Any:
        if sample_weight is not None:
            _check_weights(self)
            more[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return pipeline.fit(self, x, y, **more)

    return type(pipeline.__name__, (pipeline,), {"fit": fit})


def accept_weights(model: Any) -> None:
    """Has every pipeline in this copy hand `sample_weight` to its last step.

    Stacks, votes and searches pass that keyword to their members, and a pipeline refuses it.
    """
    _check_weights(model)
    for part in {id(part): part for part in _parts(model)}.values():
        if hasattr(part, "steps") and hasattr(part, "get_params"):
            part.__class__ = _taking_weights(part.__class__)


def plain_routing() -> AbstractContextManager[Any]:
    """Weights go where `accept_weights` sends them, whatever the user has switched on."""
    sklearn = sys.modules.get("sklearn")
    return sklearn.config_context(enable_metadata_routing=False) if sklearn else nullcontext()
