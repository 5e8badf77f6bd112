"""What was found in each shard, under a name, with the parameters that found it.

Each step of each shard is one zip file of JSON documents, so that a reader unpacks only the part that it needs.
"""

import functools
import hashlib
import json
import math
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Final

import numpy as np

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.params import FORMER_DEFAULTS, Params, check_method, flatten
from lfda_stream.core.urls import quoted
from lfda_stream.core.version import SEARCH_REVISION, __version__
from lfda_stream.events.classify import Classification
from lfda_stream.events.detection import Detection, Identity
from lfda_stream.search.trail import Curve, Trail
from lfda_stream.store import documents, schema
from lfda_stream.store.documents import METADATA, Damaged
from lfda_stream.store.root import Store

STEPS: Final = ("search", "leads", "follow", "names")
_NAME: Final = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}")
_PARTS: Final = ("summary", "frames", "trails", "curves", "rejected")


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What came of searching one frame."""

    frame_id: str
    outcome: str  # "trails", "none", "skipped" or "failed"
    reason: str = ""  # why it was skipped or failed
    noise: float = math.nan
    seeing_px: float = math.nan
    unmasked_px: int = 0
    crowded: bool = False
    trailed_stars: bool = False
    camera: str = ""

    @property
    def flags(self) -> list[str]:
        """The names of what is amiss with the frame."""
        return [name for name in ("crowded", "trailed_stars") if getattr(self, name)]


@dataclass
class Found:
    """What one step found in a shard, or in some of its frames."""

    outcomes: list[Outcome] = field(default_factory=list)
    detections: list[Detection] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    def extend(self, other: "Found") -> None:
        """Add what was found in other frames."""
        self.outcomes += other.outcomes
        self.detections += other.detections
        self.failures += other.failures

    def of_frames(self, frame_ids: set[str]) -> "Found":
        """The part that concerns some frames. Failures name a file, and so stay while any of these has failed."""
        outcomes = [done for done in self.outcomes if done.frame_id in frame_ids]
        failures = self.failures if any(done.outcome == "failed" for done in outcomes) else []
        return Found(outcomes, [found for found in self.detections if found.frame_id in frame_ids], list(failures))


@dataclass(frozen=True)
class Step:
    """A finished step of one shard: ``search``, ``leads``, ``follow`` or ``names``."""

    path: Path
    basis: str  # a digest of what the step started from
    counts: dict[str, int]  # of the frames with each outcome
    trails: int
    failures: list[Failure]
    revision: int  # of the search that made it
    crowded: int | None  # the frames that reached the limit on candidates; format 1 did not count them
    cameras: dict[str, int]  # the searched frames of each; format 1 did not tell them apart

    def count_crowded(self) -> int:
        """The number of frames that reached the limit on candidates."""
        return sum(done.crowded for done in self.outcomes()) if self.crowded is None else self.crowded

    def outcomes(self) -> list[Outcome]:
        """The outcome of each frame."""
        return [Outcome(**schema.OUTCOME.decode(values)) for values in self._part("frames")]

    def detections(self, *, rejected: bool = False, curves: bool = False) -> list[Detection]:
        """The trails, on request with their curves, and with the rejected candidates."""
        found = _decode_detections(self._part("trails")) if self.trails else []
        if curves and found:
            found = [_with_curves(*pair) for pair in zip(found, self._part("curves"), strict=True)]
        return found + (_decode_detections(self._part("rejected")) if rejected else [])

    def _part(self, name: str) -> Any:
        if (document := read_part(self.path, name)) is None:
            raise Damaged(self.path.parents[2], self.path, "is unreadable")
        return document


@dataclass(frozen=True)
class Results:
    """One named set of results in a store."""

    store: Store
    name: str
    method: str
    params: Params
    settings: dict[str, Any] = field(default_factory=dict)  # as the store has them, which each step repeats

    @classmethod
    def open(cls, store: Store, name: str | None = None) -> "Results":
        """The set with this name; by default the only one there is, else ``full``."""
        names = result_names(store)
        if not names:
            raise InputError(f"{store.path} has no results yet. Run `lfda-stream detect {quoted(store.path)}` first.")
        name = name or (names[0] if len(names) == 1 else "full")
        if name not in names:
            raise InputError(f"{store.path} has no results named '{name}'. Give --name, one of: {', '.join(names)}.")
        with documents.reading(store.path, store.path / "results" / name) as settings:
            if settings.keys() != {"method", "params", "version"}:
                raise ValueError("not the settings of a search")
            return cls(store, name, settings["method"], Params().replace(settings["params"]), settings)

    def __post_init__(self) -> None:
        check_method(self.method)
        if not _NAME.fullmatch(self.name) or self.name == METADATA:
            raise InputError(f"Results cannot be named '{self.name}'. Use letters and digits, then also _ . and -.")

    @property
    def path(self) -> Path:
        """The folder of this set."""
        return self.store.path / "results" / self.name

    @property
    def choices(self) -> dict[str, Any]:
        """The arguments with which `detect_store` goes on with this set."""
        return {"name": self.name, "method": self.method, "params": self.params}

    def checked(self) -> "Results":
        """This set as the store has it, if it does. A name that other settings have taken is refused."""
        if self.name not in result_names(self.store):
            return self
        stored = Results.open(self.store, self.name)
        theirs, ours = (dict(flatten({"method": one.method} | one.params.to_dict())) for one in (stored, self))
        chosen = {"method", *stored.chosen_params(), *self.params.changes()}  # a default may have moved since
        differing = [key for key in ours if key in chosen and theirs[key] != ours[key]]
        if changes := [f"{key} was {theirs[key]}, not {ours[key]}" for key in differing]:
            raise InputError(
                f"The results '{self.name}' in {self.store.path} have other parameters: {'; '.join(changes)}. "
                "Give the same --method, --config and --set to go on with them, another --name to keep both, "
                "or `detect --overwrite` to replace them.",
                "other parameters",
            )
        return replace(stored, params=self.params)

    def chosen_params(self) -> dict[str, Any]:
        """The parameters that differ from the defaults, both of today and of the release that made the set."""
        former = FORMER_DEFAULTS.get(self.settings.get("version", ""), {})
        return {key: value for key, value in self.params.changes().items() if value != former.get(key)}

    @functools.cached_property
    def key(self) -> str:
        """A digest of the settings."""
        return digest(self.settings)

    def claimed(self, *, overwrite: bool = False) -> "Results":
        """This set, ready for its steps. `overwrite` discards whatever has its name now."""
        self.store.upgraded()
        if self.path.exists() and not any(map(_is_ours, self.path.iterdir())) and any(self.path.iterdir()):
            raise InputError(f"{self.path} holds files that are not results. Move it, or give another --name.")
        if overwrite:
            atomic.discard(self.path, self.store.path)
        if self.name not in result_names(self.store):
            settings = {"method": self.method, "params": self.params.to_dict(), "version": __version__}
            self.store.add_group(self.path, settings)
        return self.checked()

    def step(self, shard: int, name: str, basis: str | None = None) -> Step | None:
        """A finished step, or None if it is still to do: also if it began from other settings, or another `basis`."""
        return self.step_at(self.step_path(shard, name), basis)

    def step_at(self, path: Path, basis: str | None = None) -> Step | None:
        """The same, from any file."""
        summary = read_part(path, "summary")
        if summary is None or summary["settings"] != self.key or basis not in (None, summary["basis"]):
            return None
        failures = [Failure(**schema.FAILURE.decode(failure)) for failure in summary["failures"]]
        return Step(
            path,
            summary["basis"],
            summary["counts"],
            summary["trails"],
            failures,
            summary.get("revision", 1),
            summary.get("crowded"),
            summary.get("cameras", {}),
        )

    def write_step(self, shard: int, name: str, basis: str, found: Found, revision: int = SEARCH_REVISION) -> None:
        """Record a step, at one stroke."""
        self.write_to(self.step_path(shard, name), basis, found, revision)

    def write_to(self, path: Path, basis: str, found: Found, revision: int = SEARCH_REVISION, **more: Any) -> None:
        """The same in any file, with `more` documents."""
        trails = [detection for detection in found.detections if not detection.trail.rejected_by]
        kinds = [outcome.outcome for outcome in found.outcomes]
        summary: dict[str, Any] = {
            "settings": self.key,
            "basis": basis,
            "version": __version__,
            "failures": list(map(schema.FAILURE.encode, found.failures)),
        }
        summary |= {"revision": revision, "crowded": sum(outcome.crowded for outcome in found.outcomes)}
        summary["cameras"] = Counter(outcome.camera for outcome in found.outcomes if outcome.camera)
        parts = {
            "settings": self.settings,  # a copy, from which a damaged original is restored
            "summary": summary | {"trails": len(trails), "counts": {k: kinds.count(k) for k in sorted(set(kinds))}},
            "frames": list(map(schema.OUTCOME.encode, found.outcomes)),
            "trails": _encode_detections(trails),
            "curves": [_encode_curves(detection.trail) for detection in trails],
            "rejected": _encode_detections(detection for detection in found.detections if detection.trail.rejected_by),
        }
        with (
            atomic.replacing(path, self.store.path) as scratch,
            zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive,
        ):
            for part, document in (parts | more).items():
                archive.writestr(f"{part}.json", json.dumps(document, default=lambda numbers: numbers.tolist()))

    def step_path(self, shard: int, name: str) -> Path:
        """The file of a step."""
        return self.path / f"{shard:05d}.{name}.zip"


def result_names(store: Store) -> list[str]:
    """The names of a store's sets of results. A folder that cannot be one, or holds nothing of one, is not."""
    folders = (entry for entry in store.path.glob("results/*") if entry.is_dir() and _NAME.fullmatch(entry.name))
    return sorted(folder.name for folder in folders if any(map(_is_ours, folder.iterdir())))


def stray_folders(store: Store) -> list[str]:
    """The other folders beside the sets of results, but for hidden ones."""
    names = {entry.name for entry in store.path.glob("results/[!.]*") if entry.is_dir()}
    return sorted(names.difference(result_names(store)))


def step_files(folder: Path) -> list[Path]:
    """The files of a set's finished steps."""
    return sorted(path for path in folder.iterdir() if path.name != METADATA and _is_ours(path))


def is_whole(step_file: Path) -> bool:
    """Whether every part of a step can be read."""
    return all(read_part(step_file, name) is not None for name in _PARTS)


def settings_of(step_file: Path) -> tuple[str, dict[str, Any] | None]:
    """The digest of the settings that a step began from, and their copy, which format 1 did not keep."""
    return (read_part(step_file, "summary") or {}).get("settings", ""), read_part(step_file, "settings")


def _is_ours(path: Path) -> bool:
    return path.name == METADATA or bool(re.fullmatch(rf"\d+\.({'|'.join(STEPS)})\.zip", path.name))


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.blake2b(json.dumps(value, sort_keys=True).encode(), digest_size=8).hexdigest()


def read_part(path: Path, name: str) -> Any:
    """One document of a step's file; None if it cannot be read."""
    try:
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read(f"{name}.json"))
    except PermissionError:
        raise
    except Exception:  # zipfile fails in many ways
        return None


def _encode_detections(detections: Iterable[Detection]) -> dict[str, Any]:
    """Return the document of some detections: each frame's metadata once, and its candidates without their curves."""
    infos, rows = {}, []
    for detection in detections:
        infos[detection.frame_id] = schema.FRAME_INFO.encode(detection.info)
        row = schema.DETECTION.encode(detection)
        row["trail"] = schema.TRAIL.encode(detection.trail)
        row["classification"] = schema.CLASSIFICATION.encode(detection.classification)
        row["identity"] = schema.IDENTITY.encode(detection.identity)
        if not (detection.identity.is_named or detection.identity.possible_ids):
            del row["identity"]
        rows.append(row)
    return {"frames": infos, "candidates": rows}


def _decode_detections(document: dict[str, Any]) -> list[Detection]:
    """Return the detections that `_encode_detections` made a document of."""
    infos = {frame_id: FrameInfo(**schema.FRAME_INFO.decode(info)) for frame_id, info in document["frames"].items()}
    return [_decode_detection(row, infos[row["frame_id"]]) for row in document["candidates"]]


def _decode_detection(row: dict[str, Any], info: FrameInfo) -> Detection:
    parts = {
        "sky_ends": tuple(row["sky_ends"]),
        "trail": Trail(**schema.TRAIL.decode(_with_tuple_of_flags(row["trail"]))),
        "classification": Classification(**schema.CLASSIFICATION.decode(_with_tuple_of_flags(row["classification"]))),
        "identity": Identity(**schema.IDENTITY.decode(_with_tuple_of_flags(row.get("identity", {})))),
    }
    return Detection(**schema.DETECTION.decode(row | parts), info=info)


def _with_tuple_of_flags(values: dict[str, Any]) -> dict[str, Any]:
    return values | {"flags": tuple(values.get("flags", ()))}


def _encode_curves(trail: Trail) -> list[dict[str, Any] | None]:
    return [schema.CURVE.encode(curve) if curve else None for curve in (trail.profile, trail.light_curve)]


def _decode_curve(stored: dict[str, list[float]] | None) -> Curve | None:
    return Curve(**{name: np.array(values) for name, values in schema.CURVE.decode(stored).items()}) if stored else None


def _with_curves(detection: Detection, curves: Sequence[dict[str, list[float]] | None]) -> Detection:
    profile, light_curve = map(_decode_curve, curves)
    return replace(detection, trail=replace(detection.trail, profile=profile, light_curve=light_curve))
