"""Which method runs, and with which options."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.core.options import ModelOptions, Options
from lti.core.scan import Scan
from lti.methods.cascade import DEFAULT_MODEL
from lti.methods.registry import METHODS, method_named
from lti.networks.selection import method_of, named_model

FALLBACK = "tv"

_LEAST_MISSING_DEG = 12
_LEAST_MEASURED_DEG = 20
_LEAST_VIEWS = 8
_LEAST_SIDE, _THINNEST_SHEET = 32, 16
_ALWAYS_ACCEPTED = ("cascade", FALLBACK, "lti")
"""``auto`` takes the options of these methods whichever it runs."""


def check_options(method: str, model: Any, options: Mapping[str, Any]) -> None:
    """Refuse what no method that may run would take."""
    if method != "auto":
        method_named(method).options.parse(method, options)
        if model is not None and not issubclass(METHODS[method].options, ModelOptions):
            raise InputError(f"--method {method} takes no --model")
        return
    own = [] if model is None else [method_of(named_model(model, DEFAULT_MODEL).network)]
    candidates = [METHODS[name].options for name in (*own, *_ALWAYS_ACCEPTED)]
    for name, value in options.items():
        next((c for c in candidates if name in option_names(c)), candidates[0]).parse("auto", {name: value})


def settled_options(method: str, model: Any, given: Mapping[str, Any], sample: Scan, grid: Grid) -> Options:
    """The options that ``method`` knows, after it has taken its own decisions on ``sample``."""
    chosen = METHODS[method]
    known = {name: value for name, value in {**given, "model": model}.items() if name in option_names(chosen.options)}
    return chosen.settle(sample, grid, chosen.options.parse(method, known))


def outside_the_models_range(scan: Scan, grid: Grid, is_model_named: bool) -> str | None:
    """Why no network is worth trying on this scan, if that is so."""
    wedge = scan.geometry.wedge
    if not is_model_named and wedge.missing_deg < _LEAST_MISSING_DEG:
        return f"with {wedge.missing_deg:.0f}° missing there is little for a network to infer"
    if wedge.measured_deg < _LEAST_MEASURED_DEG or len(scan.geometry.angles_deg) < _LEAST_VIEWS:
        return f"no model is trained for under {_LEAST_MEASURED_DEG}° or under {_LEAST_VIEWS} views"
    if sorted(grid.shape)[-2] < _LEAST_SIDE and not (
        min(grid.shape) >= _THINNEST_SHEET and max(grid.shape) > 4 * _LEAST_SIDE
    ):
        return f"no model is trained for images under {_LEAST_SIDE} pixels a side"
    return None


def notes_of_auto(method: str, reason: str | None, given: Mapping[str, Any]) -> tuple[str, ...]:
    """What ``auto`` took and why, and the options that this left without a use."""
    unused = [name for name in given if name not in option_names(METHODS[method].options)]
    return f"auto took {method}: {reason}", *(
        f"{name} is not an option of {method}, and was not used" for name in unused
    )


def option_names(options: type[Options]) -> set[str]:
    return {item.name for item in fields(options)}
