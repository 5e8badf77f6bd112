"""Checks of one parameter's name and value, whether it comes from Python, TOML or the command line."""

import contextlib
import difflib
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import Field
from typing import Any

from lfda_stream.core.errors import InputError

CAUSE = "bad parameter"

# What the paper's table calls the parameters that we name otherwise, so that its readers are shown the way.
PAPER_NAMES = {
    "pixscale": "pixel_scale",
    "defaultxy": "default_px",
    "maxxy": "max_px",
    "filter_caps": "cap_r",
    "magcount": "max_odd_pairs",
    "maxmagdiff": "max_mag_diff",
    "dilateKernel": "dilate_px",
    "erodeKernel": "erode_px",
    "minAreaRectMinLen": "min_side_px",
    "lwTresh": "min_elongation",
    "nlinesInSet": "lines_in_set",
    "thetaTresh": "max_theta_spread",
    "lineSetTresh": "max_theta_gap",
    "dro": "max_r_gap_px",
}


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted name and value of each leaf of a nested mapping."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def unknown_name(name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is no parameter, with the nearest one that is."""
    section, _, key = name.rpartition(".")
    key = {paper.lower(): ours for paper, ours in PAPER_NAMES.items()}.get(key.lower(), key.lower())

    def likeness(candidate: str) -> float:
        its_section, its_key = candidate.split(".")
        return 3 * _likeness(key, its_key) + _likeness(section.lower(), its_section)

    nearest = max(known, key=likeness)
    return InputError(
        f"There is no parameter '{name}'. Did you mean '{nearest}'? `lfda-stream params` lists them all.", CAUSE
    )


def _likeness(a: str, b: str) -> float:
    return difflib.SequenceMatcher(None, a, b).ratio()


def checked(name: str, value: Any, declared: Field[Any]) -> Any:
    """`value` in the parameter's own type. Text is read as the command line gives it."""
    limits = declared.metadata
    kind: Any = type(declared.default)
    if kind is str:
        choice = value.strip().strip("\"'").lower() if isinstance(value, str) else None
        if choice not in limits["choices"]:
            raise InputError(f"{name} must be one of {', '.join(limits['choices'])}, not {value!r}.", CAUSE)
        return choice
    if kind is bool:
        word = str(value).strip().lower()
        if word not in ("true", "false"):
            raise InputError(f"{name} must be true or false, not {value!r}.", CAUSE)
        return word == "true"
    number = _as_number(name, value)
    if kind is int and not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}.", CAUSE)
    if limits["low"] is not None and number < limits["low"]:
        raise InputError(f"{name} must be at least {limits['low']:g}, not {number:g}.", CAUSE)
    if limits["high"] is not None and number > limits["high"]:
        raise InputError(f"{name} must be at most {limits['high']:g}, not {number:g}.", CAUSE)
    return kind(number)


def _as_number(name: str, value: Any) -> float:
    number = math.nan
    if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(ValueError, OverflowError):  # reported below, with NaN and infinity
            number = float(value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value)
    if not math.isfinite(number):
        hint = " Write decimals with a point." if "," in str(value) else ""
        raise InputError(f"{name} must be a finite number, not {value!r}.{hint}", CAUSE)
    return number
