"""The parameters of masking, searching and linking. Each is declared once, with its default, unit and limits.

"The paper" is Bektešević & Vinković (2017). The first line of each section's docstring is its heading in the TOML file
that `Params.to_toml` writes.
"""

import contextlib
import dataclasses
import difflib
import json
import math
import numbers
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from lfda_stream.core.errors import InputError

T = TypeVar("T")

METHODS = ("full", "paper")  # all passes with classification, or the paper's two passes alone
# Defaults that differed in earlier releases, by release. A search that began with them goes on with the current ones.
FORMER_DEFAULTS: dict[str, dict[str, float]] = {
    "1.0.0": {"faint.min_snr": 7.5, "faint.min_length_px": 80.0, "faint.max_width_px": 60.0}
}
NOISE_FREE_SNR = 7.0  # noise alone hardly ever reaches this; the classifier rejects faint clutter that does
_CAUSE = "bad parameter"

# What the paper's table calls the parameters that we name otherwise, so that its readers are shown the way.
_PAPER_NAMES = {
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


def parameter(
    default: T, meaning: str, *, low: float | None = None, high: float | None = None, choices: Sequence[str] = ()
) -> T:
    """Return the dataclass field of one parameter.

    `meaning` describes it for the user, and ends with its unit. A number must lie from `low` to `high`, inclusive, and
    a text must be one of `choices`.
    """
    return field(default=default, metadata={"meaning": meaning, "low": low, "high": high, "choices": choices})


@dataclass(frozen=True, kw_only=True)
class MaskParams:
    """Which catalogue objects are masked, and by how large a square.

    A photoObj is SDSS's catalogue of one field. Its objects have magnitudes in five bands, which make ten pairs.
    """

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
        0.25, "A star catalogue is used, brightest first, until its squares cover this fraction", low=0, high=1
    )
    max_elongation: float = parameter(5.0, "A more elongated SExtractor object is not masked", low=1)


@dataclass(frozen=True, kw_only=True)
class LineParams:
    """The parameters that the paper's two passes share, which lead from the processed image to an accepted line.

    Each pass fits rectangles to the image's contours. It then compares two sets of Hough lines: the strongest of the
    processed image, and the strongest of the rectangles.
    """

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
    """The passes for faint lines and plain shapes, and the measurement and classification of every candidate."""

    min_snr: float = parameter(NOISE_FREE_SNR, "Signal-to-noise ratio that a trail must reach", low=4)
    min_length_px: float = parameter(18.0, "Shorter candidates are rejected, px", low=10)
    max_width_px: float = parameter(120.0, "Widest trail searched for, px", low=4, high=120)
    max_candidates: int = parameter(
        40, "Bounds a tile's time: the faint candidates that are measured, and as many plain artefacts", low=1
    )
    min_confidence: float = parameter(0.6, "Candidates of lower confidence are rejected", low=0, high=1)


@dataclass(frozen=True, kw_only=True)
class EventParams:
    """How trails are linked into events, followed into other frames, and told to be meteors or satellites.

    An event is one object's passage, which may leave trails in several frames.
    """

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
    seeing_error: float = parameter(0.07, "Fraction by which a trail's seeing may differ from the stars'", low=0.001)
    max_meteor_km: float = parameter(200.0, "Nearer objects are meteors, and farther ones satellites, km", low=50)
    min_classify_snr: float = parameter(15.0, "A trail of lower signal-to-noise ratio is of unknown kind", low=0)


@dataclass(frozen=True, kw_only=True)
class Params:
    """All parameters of the search, in five sections. ``Params()`` holds the defaults.

    Give a section as a dict of the values that differ from the defaults, and read a value as ``params.dim.min_flux``. A
    `Params` cannot be changed; `replace` returns a changed copy. ``lfda-stream params`` prints every parameter with its
    meaning, unit and default.

    Parameters
    ----------
    mask : dict, optional
        Which catalogue objects are masked before the search, and by how large a square.
    bright : dict, optional
        The pass for bright trails of Bektešević & Vinković (2017).
    dim : dict, optional
        Their pass for dim trails.
    faint : dict, optional
        The passes for faint lines and plain shapes, and the limits on S/N, length and confidence that a trail must
        meet.
    events : dict, optional
        How trails are linked across frames, followed into other frames, and told to be meteors or satellites.

    Methods
    -------
    replace(changes)
        Return a copy with some values changed.
    changes()
        Return the values that differ from the defaults.
    to_dict()
        Return all values, by section and name.
    from_toml(path)
        Read parameters from a TOML file.
    to_toml()
        Return the text of such a file.

    Raises
    ------
    InputError
        If a name is unknown, or a value is of the wrong type or outside its limits.

    Examples
    --------
    >>> import lfda_stream as lfda
    >>> params = lfda.Params(dim={"min_flux": 0.02})
    >>> params.dim.min_flux
    0.02
    >>> params.replace({"faint.min_snr": 12}).changes()
    {'dim.min_flux': 0.02, 'faint.min_snr': 12.0}
    """

    mask: MaskParams = field(default_factory=MaskParams)
    bright: BrightParams = field(default_factory=BrightParams)
    dim: DimParams = field(default_factory=DimParams)
    faint: FaintParams = field(default_factory=FaintParams)
    events: EventParams = field(default_factory=EventParams)

    def __post_init__(self) -> None:
        """Check every value, and turn each section that was given as a dict into its dataclass."""
        for part in fields(self):
            section, kind = getattr(self, part.name), _SECTIONS[part.name]
            if isinstance(section, kind):
                section = dataclasses.asdict(section)
            if not isinstance(section, Mapping):
                raise InputError(f"The section '{part.name}' takes a dict of parameters, not {section!r}.", _CAUSE)
            values = {key: _checked(f"{part.name}.{key}", value) for key, value in section.items()}
            object.__setattr__(self, part.name, kind(**values))

    def replace(self, changes: Mapping[str, Any]) -> "Params":
        """Return a copy with `changes`, given as ``{"dim.min_flux": 0.02}`` or ``{"dim": {"min_flux": 0.02}}``."""
        sections = self.to_dict()
        for name, value in flatten(changes):
            section, _, key = name.partition(".")
            sections[section][key] = _checked(name, value)
        return Params(**sections)  # type: ignore[arg-type]

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """Return all values as ``{section: {name: value}}``, a form that `replace` accepts."""
        return dataclasses.asdict(self)

    def changes(self) -> dict[str, Any]:
        """Return the values that differ from the defaults, by dotted names such as ``dim.min_flux``."""
        return {name: value for name, value in flatten(self.to_dict()) if value != _DECLARED[name].default}

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Params":
        """Return the defaults, changed by the values in a TOML file such as ``lfda-stream params`` prints."""
        from lfda_stream.core.text import read_text

        text = read_text(Path(path), max_line=2000)  # tomllib is slow on a long key, and fails on a long number
        try:
            return cls().replace(tomllib.loads(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            remedy = "Write lines such as `min_flux = 0.02` under `[dim]`; `lfda-stream params` prints a template."
            raise InputError(f"{path} is not valid TOML: {error}. {remedy}", _CAUSE) from None
        except InputError as error:
            raise InputError(f"{path}: {error}", _CAUSE) from None

    def to_toml(self) -> str:
        """Return the text of a TOML file that holds every value, each under a comment that gives its meaning."""
        return "\n".join(line for name in _SECTIONS for line in _toml_lines(name, getattr(self, name)))


_SECTIONS: dict[str, Any] = {part.name: part.type for part in fields(Params)}
_DECLARED: dict[str, Field[Any]] = {f"{name}.{f.name}": f for name, kind in _SECTIONS.items() for f in fields(kind)}


def check_method(method: str) -> None:
    """Raise InputError unless `method` is one of `METHODS`."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose one of: {', '.join(METHODS)}.")


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted name and the value of each entry of a nested mapping, such as ``("dim.min_flux", 0.02)``."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _checked(name: str, value: Any) -> Any:
    """Return `value` converted to the type of the parameter with the dotted `name`, or raise InputError.

    A number may be given as text, as it comes from the command line.
    """
    if name not in _DECLARED:
        raise _unknown_name_error(name)
    declared = _DECLARED[name]
    limits = declared.metadata
    kind: Any = type(declared.default)
    if kind is str:
        choice = value.strip().strip("\"'").lower() if isinstance(value, str) else None
        if choice not in limits["choices"]:
            raise InputError(f"{name} must be one of {', '.join(limits['choices'])}, not {value!r}.", _CAUSE)
        return choice
    number = _as_number(name, value)
    if kind is int and not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}.", _CAUSE)
    if limits["low"] is not None and number < limits["low"]:
        raise InputError(f"{name} must be at least {limits['low']:g}, not {number:g}.", _CAUSE)
    if limits["high"] is not None and number > limits["high"]:
        raise InputError(f"{name} must be at most {limits['high']:g}, not {number:g}.", _CAUSE)
    return kind(number)


def _as_number(name: str, value: Any) -> float:
    """Return a number or its text as a finite float, or raise an InputError that names the parameter."""
    number = math.nan
    if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(ValueError, OverflowError):  # reported below, with NaN and infinity
            number = float(value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value)
    if not math.isfinite(number):
        hint = " Write decimals with a point." if "," in str(value) else ""
        raise InputError(f"{name} must be a finite number, not {value!r}.{hint}", _CAUSE)
    return number


def _unknown_name_error(name: str) -> InputError:
    """Return the error for a name that is not a parameter, which suggests the most similar one that is."""
    section, _, key = name.rpartition(".")
    key = {paper.lower(): ours for paper, ours in _PAPER_NAMES.items()}.get(key.lower(), key.lower())

    def closeness(candidate: str) -> float:
        its_section, its_key = candidate.split(".")
        return 3 * _similarity(key, its_key) + _similarity(section.lower(), its_section)

    nearest = max(_DECLARED, key=closeness)
    return InputError(
        f"There is no parameter '{name}'. Did you mean '{nearest}'? `lfda-stream params` lists them all.", _CAUSE
    )


def _similarity(a: str, b: str) -> float:
    return difflib.SequenceMatcher(None, a, b).ratio()


def _toml_lines(name: str, section: Any) -> Iterator[str]:
    """Yield the lines of one section of the TOML file."""
    yield f"# {section.__doc__.splitlines()[0]}"
    yield f"[{name}]"
    for declared in fields(section):
        choices = declared.metadata["choices"]
        yield f"# {declared.metadata['meaning']}" + (f": {', '.join(choices)}" if choices else "")
        yield f"{declared.name} = {json.dumps(getattr(section, declared.name))}"
    yield ""
