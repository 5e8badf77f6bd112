"""Every parameter, in sections. Each is declared once, with its default, unit and limits."""

import contextlib
import dataclasses
import difflib
import json
import math
import numbers
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from lfda_stream.core.errors import InputError

# How a parameter is declared: its default, meaning, unit and limits stand in one place.

T = TypeVar("T")


def parameter(
    default: T, meaning: str, *, low: float | None = None, high: float | None = None, choices: Sequence[str] = ()
) -> T:
    """Declare a dataclass field. `meaning` names the unit; `low` and `high` are allowed values."""
    return field(default=default, metadata={"meaning": meaning, "low": low, "high": high, "choices": choices})


# Checks of one parameter's name and value, whether it comes from Python, TOML or the command line.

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


# Parameters of object removal.


@dataclass(frozen=True, kw_only=True)
class MaskParams:
    """Which catalogue objects are masked, and by how large a square."""

    pixel_scale: float = parameter(0.396, "Turns a photoObj's Petrosian radii into pixels, arcsec a pixel", low=0.001)
    margin_px: float = parameter(10.0, "Added to an object's radius to give its square's half-side, px", low=0)
    default_px: float = parameter(10.0, "Half-side for an object whose size is unknown or too large, px", low=0)
    max_px: float = parameter(60.0, "Largest half-side, px", low=0)
    cap_u: float = parameter(22.0, "Fainter photoObj objects are not masked in u, mag")
    cap_g: float = parameter(22.2, "Fainter photoObj objects are not masked in g, mag")
    cap_r: float = parameter(22.2, "Fainter photoObj objects are not masked in r, mag")
    cap_i: float = parameter(21.3, "Fainter photoObj objects are not masked in i, mag")
    cap_z: float = parameter(20.5, "Fainter photoObj objects are not masked in z, mag")
    max_mag_diff: float = parameter(5.0, "Two bands that differ by more make an odd pair, mag", low=0)
    max_odd_pairs: int = parameter(3, "An object with more odd pairs, of its 10, is not masked", low=0, high=10)
    star_mag: float = parameter(15.0, "A star catalogue's star of this magnitude gets the default half-side, mag")
    max_star_cover: float = parameter(
        0.25, "A star catalogue is used, brightest first, until its squares add up to this share", low=0, high=1
    )
    max_elongation: float = parameter(5.0, "A more elongated SExtractor object is not masked", low=1)


# Parameters of the passes.

METHODS = ("full", "paper")
# The defaults that earlier releases had otherwise. Results that were made with them go on with today's.
FORMER_DEFAULTS: dict[str, dict[str, float]] = {
    "1.0.0": {"faint.min_snr": 7.5, "faint.min_length_px": 80.0, "faint.max_width_px": 60.0}
}


def check_method(method: str) -> None:
    """Refuse a method that does not exist."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose one of: {', '.join(METHODS)}.")


NOISE_FREE_SNR = 7.0  # noise alone hardly ever reaches this; the vetting deals with faint clutter that does


@dataclass(frozen=True, kw_only=True)
class LineParams:
    """What the paper's two passes share: from the processed image to an accepted line."""

    contours_mode: str = parameter("list", "Which contours are traced", choices=("list", "external", "ccomp", "tree"))
    contours_method: str = parameter(
        "none", "How contours are approximated", choices=("none", "simple", "tc89_l1", "tc89_kcos")
    )
    min_side_px: float = parameter(1.0, "A rectangle's shorter side must exceed this, px", low=0)
    min_elongation: float = parameter(5.0, "A rectangle's length over its width must exceed this", low=1)
    hough_step_px: float = parameter(20.0, "Step in distance of the Hough transform, px", low=1, high=200)
    lines_in_set: int = parameter(3, "The strongest Hough lines that make a set", low=1, high=100)
    max_theta_spread: float = parameter(0.15, "Largest spread of angles within a set, radians", low=0)
    max_theta_gap: float = parameter(0.15, "Largest difference between the two sets' mean angles, radians", low=0)
    max_r_gap_px: float = parameter(25.0, "Largest difference between the two sets' mean distances, px", low=0)


@dataclass(frozen=True, kw_only=True)
class BrightParams(LineParams):
    """The paper's pass for bright trails."""

    dilate_px: int = parameter(4, "Side of the square dilation kernel, px", low=1, high=100)


@dataclass(frozen=True, kw_only=True)
class DimParams(LineParams):
    """The paper's pass for dim trails."""

    min_flux: float = parameter(0.03, "Fainter pixels are set to zero, nanomaggies", low=0)
    add_flux: float = parameter(0.5, "Added to the other pixels, nanomaggies", low=0)
    erode_px: int = parameter(3, "Side of the square erosion kernel, px", low=1, high=100)
    dilate_px: int = parameter(9, "Side of the square dilation kernel, px", low=1, high=100)


@dataclass(frozen=True, kw_only=True)
class FaintParams:
    """The passes for faint lines and plain shapes, and the measurement and vetting of every candidate."""

    min_snr: float = parameter(NOISE_FREE_SNR, "Signal-to-noise ratio that a trail must reach", low=4)
    min_length_px: float = parameter(18.0, "Shorter candidates are rejected, px", low=10)
    max_width_px: float = parameter(120.0, "Widest trail searched for, px", low=4, high=120)
    max_candidates: int = parameter(
        40, "Bounds a tile's time: the faint candidates that are measured, and as many plain look-alikes", low=1
    )
    min_confidence: float = parameter(0.6, "Candidates of lower confidence are rejected", low=0, high=1)


# Parameters of linking, following and classifying trails.


@dataclass(frozen=True, kw_only=True)
class EventParams:
    """From trails to the objects that drew them."""

    max_gap_s: float = parameter(300.0, "Longest wait between two exposures of one object, s", low=0.001)
    max_gap_deg: float = parameter(3.0, "Longest unseen stretch between two pieces, degrees", low=0.001, high=30)
    max_curvature: float = parameter(0.2, "How fast a path may turn off a great circle, radians a radian", low=0)
    wcs_error_px: float = parameter(2.0, "How far the WCS of two frames may disagree, px", low=0.1)
    clock_error_s: float = parameter(1.0, "How far a header's time may be wrong, s", low=0)
    max_slack_px: float = parameter(60.0, "A path is followed while it is known this well, px", low=0, high=500)
    false_follow_rate: float = parameter(
        1e-4, "Chance that noise passes for a trail along one predicted path", low=1e-12, high=0.1
    )
    aperture_m: float = parameter(0.0, "Diameter of the telescope's pupil, m; 0 for unknown (SDSS is built in)", low=0)
    obstruction_m: float = parameter(0.0, "Diameter of the pupil's central obstruction, m", low=0)
    seeing_error: float = parameter(0.07, "Share by which a trail's seeing may differ from the stars'", low=0.001)
    max_meteor_km: float = parameter(200.0, "Nearer objects are meteors, and farther ones satellites, km", low=50)
    min_classify_snr: float = parameter(15.0, "A trail of lower signal-to-noise ratio is of unknown kind", low=0)


# Every parameter, in sections. Each is declared once, with its default, unit and limits.


@dataclass(frozen=True, kw_only=True)
class Params:
    """All parameters, in the sections ``mask``, ``bright``, ``dim``, ``faint`` and ``events``.

    ``Params()`` holds the defaults. Names and values are checked when they are set.

    Examples
    --------
    >>> Params().replace({"dim.min_flux": 0.02}).dim.min_flux
    0.02
    """

    mask: MaskParams = field(default_factory=MaskParams)
    bright: BrightParams = field(default_factory=BrightParams)
    dim: DimParams = field(default_factory=DimParams)
    faint: FaintParams = field(default_factory=FaintParams)
    events: EventParams = field(default_factory=EventParams)

    def __post_init__(self) -> None:
        for part in fields(self):
            section, kind = getattr(self, part.name), _SECTIONS[part.name]
            if isinstance(section, kind):
                section = dataclasses.asdict(section)
            if not isinstance(section, Mapping):
                raise InputError(f"The section '{part.name}' takes a dict of parameters, not {section!r}.", CAUSE)
            values = {key: _checked(f"{part.name}.{key}", value) for key, value in section.items()}
            object.__setattr__(self, part.name, kind(**values))

    def replace(self, changes: Mapping[str, Any]) -> "Params":
        """A copy with `changes`, given as ``{"dim.min_flux": 0.02}`` or ``{"dim": {"min_flux": 0.02}}``."""
        sections = self.to_dict()
        for name, value in flatten(changes):
            section, _, key = name.partition(".")
            sections[section][key] = _checked(name, value)
        return Params(**sections)  # type: ignore[arg-type]

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """The values by section and name, as `replace` takes them."""
        return dataclasses.asdict(self)

    def changes(self) -> dict[str, Any]:
        """The values that differ from the defaults, by their dotted names."""
        return {name: value for name, value in flatten(self.to_dict()) if value != _DECLARED[name].default}

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Params":
        """The defaults, changed by a TOML file such as ``lfda-stream params`` writes."""
        from lfda_stream.core.text import read_text

        text = read_text(Path(path))
        try:
            return cls().replace(tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            remedy = "Write lines such as `min_flux = 0.02` under `[dim]`; `lfda-stream params` prints a template."
            raise InputError(f"{path} is not valid TOML: {error}. {remedy}", CAUSE) from None
        except InputError as error:
            raise InputError(f"{path}: {error}", CAUSE) from None

    def to_toml(self) -> str:
        """The text of a commented TOML file with these values."""
        return "\n".join(line for name in _SECTIONS for line in _toml_lines(name, getattr(self, name)))


_SECTIONS: dict[str, Any] = {part.name: part.type for part in fields(Params)}
_DECLARED: dict[str, Field[Any]] = {f"{name}.{f.name}": f for name, kind in _SECTIONS.items() for f in fields(kind)}


def _checked(name: str, value: Any) -> Any:
    if name not in _DECLARED:
        raise unknown_name(name, _DECLARED)
    return checked(name, value, _DECLARED[name])


def _toml_lines(name: str, section: Any) -> Iterator[str]:
    yield f"# {section.__doc__.splitlines()[0]}"
    yield f"[{name}]"
    for declared in fields(section):
        choices = declared.metadata["choices"]
        yield f"# {declared.metadata['meaning']}" + (f": {', '.join(choices)}" if choices else "")
        yield f"{declared.name} = {json.dumps(getattr(section, declared.name))}"
    yield ""
