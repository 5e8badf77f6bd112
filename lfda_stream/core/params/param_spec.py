"""How a parameter is declared: its default, meaning, unit and limits stand in one place."""

from collections.abc import Sequence
from dataclasses import field
from typing import TypeVar

T = TypeVar("T")


def parameter(
    default: T, meaning: str, *, low: float | None = None, high: float | None = None, choices: Sequence[str] = ()
) -> T:
    """Declare a dataclass field. `meaning` names the unit; `low` and `high` are allowed values."""
    return field(default=default, metadata={"meaning": meaning, "low": low, "high": high, "choices": choices})
