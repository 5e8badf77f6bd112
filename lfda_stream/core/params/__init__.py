"""Every parameter, in sections. Each is declared once, with its default, unit and limits."""

import dataclasses
import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any

from lfda_stream.core.errors import InputError
from lfda_stream.core.params.event_params import EventParams
from lfda_stream.core.params.mask_params import MaskParams
from lfda_stream.core.params.param_checks import CAUSE, checked, flatten, unknown_name
from lfda_stream.core.params.search_params import BrightParams, DimParams, FaintParams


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
