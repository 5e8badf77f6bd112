"""Result sets: what the search found in each shard, kept under a name with the parameters that found it.

Each shard goes through up to four *steps*:

- ``search``: the search of each frame by itself.
- ``leads``: on a cluster, a copy of the trails of all shards whose objects may have crossed this shard's frames.
- ``follow``: the fainter pieces that were found along the paths of those trails.
- ``names``: the satellites that `identify` matched.

A step is one zip file of JSON documents, so that a reader decompresses only the part that it needs. It notes a digest
of its inputs, and counts as not done once those change.
"""

import contextlib
import functools
import hashlib
import json
import math
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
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
from lfda_stream.store.root import ShardSummary, Store

STEPS: Final = ("search", "leads", "follow", "names")
_NAME: Final = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}")
_NAMES_FILE: Final = re.compile(r"(\d+)\.names\.zip(\.damaged)?", re.ASCII)
_PARTS: Final = ("summary", "frames", "trails", "curves", "rejected")


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The result of the search of one frame, apart from its trails."""

    frame_id: str
    outcome: str  # "trails", "none", "skipped" or "failed"
    reason: str = ""  # why it was skipped or failed
    noise: float = math.nan  # of one pixel, in the image's units
    seeing_px: float = math.nan  # the FWHM of the stars
    unmasked_px: int = 0  # the number of pixels that were searched
    crowded: bool = False  # it reached the limit on candidates
    trailed_stars: bool = False  # its stars are themselves trails
    camera: str = ""  # shared by the frames of one detector; empty if the frame was not searched

    @property
    def flags(self) -> list[str]:
        """The names of the frame's flags that are set."""
        return [name for name in ("crowded", "trailed_stars") if getattr(self, name)]

    @property
    def was_searched(self) -> bool:
        """Whether the frame was neither skipped nor failed."""
        return self.outcome in ("trails", "none")


@dataclass
class Found:
    """What a step found in some frames, in memory. `Results.write_step` saves it."""

    outcomes: list[Outcome] = field(default_factory=list)  # one for each frame; only the search has any
    detections: list[Detection] = field(default_factory=list)  # trails and rejected candidates
    failures: list[Failure] = field(default_factory=list)  # of frames that could not be searched

    def extend(self, other: "Found") -> None:
        """Add what was found in other frames."""
        self.outcomes += other.outcomes
        self.detections += other.detections
        self.failures += other.failures

    def of_frames(self, frame_ids: set[str]) -> "Found":
        """Return the part that concerns some frames. Failures name only a file, so all stay if any frame has failed."""
        outcomes = [outcome for outcome in self.outcomes if outcome.frame_id in frame_ids]
        detections = [detection for detection in self.detections if detection.frame_id in frame_ids]
        has_failed = any(outcome.outcome == "failed" for outcome in outcomes)
        return Found(outcomes, detections, list(self.failures) if has_failed else [])


@dataclass(frozen=True)
class SavedStep:
    """A finished step of one shard. It holds the totals, and reads outcomes and detections from its file on demand."""

    path: Path
    settings_key: str  # the `Results.key` of the settings that it was made with
    inputs_digest: str  # the shard's stamp; for ``leads`` and ``follow``, a digest of that and of the leads
    counts: dict[str, int]  # the number of frames with each outcome
    trails: int  # the number of accepted candidates
    failures: list[Failure]
    revision: int  # the `SEARCH_REVISION` of the release that made it
    crowded: int | None  # the frames that reached the limit on candidates; format 1 did not count them
    cameras: dict[str, int]  # the searched frames of each; format 1 did not tell them apart

    @property
    def shuffle_key(self) -> str:
        """A key that sorts steps in a fixed order, which is unrelated to that of their shards."""
        return digest(self.path.name)

    def count_crowded(self) -> int:
        """Return the number of frames that reached the limit on candidates."""
        return sum(outcome.crowded for outcome in self.outcomes()) if self.crowded is None else self.crowded

    def outcomes(self) -> list[Outcome]:
        """Read the outcome of each frame."""
        return [Outcome(**schema.OUTCOME.decode(values)) for values in self._part("frames")]

    def detections(self, *, rejected: bool = False, curves: bool = False) -> list[Detection]:
        """Read the trails. `rejected` adds the rejected candidates, and `curves` each trail's two curves."""
        trails = _decode_detections(self._part("trails")) if self.trails else []
        if curves and trails:
            trails = [_with_curves(*pair) for pair in zip(trails, self._part("curves"), strict=True)]
        return trails + (_decode_detections(self._part("rejected")) if rejected else [])

    def _part(self, name: str) -> Any:
        if (document := read_part(self.path, name)) is None:
            raise Damaged(self.path.parents[2], self.path, "is unreadable")
        return document


@dataclass(frozen=True)
class Results:
    """One named result set of a store, through which its steps are read and written."""

    store: Store
    name: str
    method: str  # "full" or "paper"
    params: Params
    settings: dict[str, Any] = field(default_factory=dict)  # the stored method, parameters and version, once read

    @classmethod
    def open(cls, store: Store, name: str | None = None) -> "Results":
        """Return the stored set with this name. By default it is the only one there is, or else ``full``."""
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
        """Return this set with its stored settings, if the store has it.

        If the name is taken by a set with another method or other parameters, an `InputError` lists the differences.
        """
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
        """Return the parameters that the user chose: those that are neither defaults nor were when it was made."""
        former = FORMER_DEFAULTS.get(self.settings.get("version", ""), {})
        return {key: value for key, value in self.params.changes().items() if value != former.get(key)}

    @functools.cached_property
    def key(self) -> str:
        """A digest of the settings, which each step notes."""
        return digest(self.settings)

    def claimed(self, *, overwrite: bool = False) -> "Results":
        """Create this set in the store unless it is there, and return it, ready for its steps to be written.

        `overwrite` first discards any set of the same name.
        """
        self.store.upgrade()
        if self.path.exists() and not any(map(_is_result_file, self.path.iterdir())) and any(self.path.iterdir()):
            raise InputError(f"{self.path} holds files that are not results. Move it, or give another --name.")
        if overwrite:
            atomic.discard(self.path, self.store.path)
        if self.name not in result_names(self.store):
            settings = {"method": self.method, "params": self.params.to_dict(), "version": __version__}
            self.store.add_group(self.path, settings)
        return self.checked()

    def step(self, shard: int, name: str, inputs_digest: str | None = None) -> SavedStep | None:
        """Return a shard's finished step, or None if it is still to do.

        A step is also still to do if it is unreadable, or was made with other settings or, if that is given, another
        `inputs_digest`.
        """
        step = read_step(self.step_path(shard, name))
        is_current = step and step.settings_key == self.key and inputs_digest in (None, step.inputs_digest)
        return step if is_current else None

    def search_of(self, shard: int, summary: ShardSummary | None) -> SavedStep | None:
        """Return the search of an ingested shard, or None if some frame of the shard has not been through it."""
        step = summary and self.step(shard, "search", summary.stamp)
        return step if step and summary and sum(step.counts.values()) >= summary.frames else None

    def shards_with_lost_names(self) -> list[int]:
        """Return the shards whose file of satellites' names is unreadable, or has been set aside by a repair."""
        shards = {int(match[1]) for path in self.path.glob("*.names.*") if (match := _NAMES_FILE.fullmatch(path.name))}
        return sorted(shard for shard in shards if not is_intact(self.step_path(shard, "names")))

    def write_step(self, shard: int, name: str, inputs: str, found: Found, revision: int = SEARCH_REVISION) -> None:
        """Save a shard's step atomically. `inputs` is the digest of what the step started from."""
        write_parts(self.store, self.step_path(shard, name), self.step_parts(inputs, found, revision))

    def step_parts(self, inputs: str, found: Found, revision: int = SEARCH_REVISION) -> dict[str, Any]:
        """Return the documents of a step, by their names."""
        trails = [detection for detection in found.detections if not detection.trail.rejected_by]
        kinds = [outcome.outcome for outcome in found.outcomes]
        summary: dict[str, Any] = {
            "settings": self.key,
            "basis": inputs,
            "version": __version__,
            "failures": list(map(schema.FAILURE.encode, found.failures)),
        }
        summary |= {"revision": revision, "crowded": sum(outcome.crowded for outcome in found.outcomes)}
        summary["cameras"] = Counter(outcome.camera for outcome in found.outcomes if outcome.camera)
        return {
            "settings": self.settings,  # a copy, from which a damaged original is restored
            "summary": summary | {"trails": len(trails), "counts": {k: kinds.count(k) for k in sorted(set(kinds))}},
            "frames": list(map(schema.OUTCOME.encode, found.outcomes)),
            "trails": _encode_detections(trails),
            "curves": [_encode_curves(detection.trail) for detection in trails],
            "rejected": _encode_detections(detection for detection in found.detections if detection.trail.rejected_by),
        }

    def step_path(self, shard: int, name: str) -> Path:
        """Return the file of a shard's step."""
        return self.path / f"{shard:05d}.{name}.zip"

    def has_step(self, shard: int, name: str) -> bool:
        """Return whether a step was ever saved, even if it is out of date or unreadable."""
        return self.step_path(shard, name).exists()


def read_step(path: Path) -> SavedStep | None:
    """Return the step in the file at `path`, or None if that cannot be read."""
    if (summary := read_part(path, "summary")) is None:
        return None
    failures = [Failure(**schema.FAILURE.decode(failure)) for failure in summary["failures"]]
    totals = summary["counts"], summary["trails"], failures
    since_format_2 = summary.get("revision", 1), summary.get("crowded"), summary.get("cameras", {})
    return SavedStep(path, summary["settings"], summary["basis"], *totals, *since_format_2)


def write_parts(store: Store, path: Path, parts: dict[str, Any]) -> None:
    """Save some JSON documents, by their names, in one zip file of a store, atomically."""
    with atomic.replacing(path, store.path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, document in parts.items():
            archive.writestr(f"{name}.json", json.dumps(document, default=lambda numbers: numbers.tolist()))


def searched_frames(store: Store, shard: int) -> tuple[str, set[str]]:
    """Return the stamp that a shard had when it was last searched, and the ids of the frames that have results.

    These outlive the shard itself, and so tell what it held. Both are empty if it was never searched.
    """
    paths = (store.path / "results" / name / f"{shard:05d}.search.zip" for name in result_names(store))
    steps = sorted(filter(None, map(read_step, paths)), key=lambda step: step.path.stat().st_mtime_ns)
    stamp, frame_ids = steps[-1].inputs_digest if steps else "", set()
    for step in steps:
        with contextlib.suppress(Damaged):
            frame_ids |= {outcome.frame_id for outcome in step.outcomes() if step.inputs_digest == stamp}
    return stamp, frame_ids


def readable_sets(store: Store) -> Iterator[Results]:
    """Yield each result set of a store whose settings are not damaged."""
    for name in result_names(store):
        with contextlib.suppress(InputError):
            yield Results.open(store, name)


def result_names(store: Store) -> list[str]:
    """Return the sorted names of a store's result sets. A folder without any file of results is no set."""
    folders = (entry for entry in store.path.glob("results/*") if entry.is_dir() and _NAME.fullmatch(entry.name))
    return sorted(folder.name for folder in folders if any(map(_is_result_file, folder.iterdir())))


def stray_folders(store: Store) -> list[str]:
    """Return the names of the folders among the result sets that are neither sets nor hidden."""
    names = {entry.name for entry in store.path.glob("results/[!.]*") if entry.is_dir()}
    return sorted(names.difference(result_names(store)))


def step_files(folder: Path) -> list[Path]:
    """Return the files of the finished steps in a result set's folder."""
    return sorted(path for path in folder.iterdir() if path.name != METADATA and _is_result_file(path))


def is_intact(step_file: Path) -> bool:
    """Return whether every document in a step's file can be read."""
    return all(read_part(step_file, name) is not None for name in _PARTS)


def settings_of(step_file: Path) -> tuple[str, dict[str, Any] | None]:
    """Return the digest of the settings that a step was made with, and its copy of them (None in format 1)."""
    return (read_part(step_file, "summary") or {}).get("settings", ""), read_part(step_file, "settings")


def _is_result_file(path: Path) -> bool:
    return path.name == METADATA or bool(re.fullmatch(rf"\d+\.({'|'.join(STEPS)})\.zip", path.name))


def digest(value: Any) -> str:
    """Return a hash, in 16 hexadecimal digits, of anything that JSON can hold."""
    return hashlib.blake2b(json.dumps(value, sort_keys=True).encode(), digest_size=8).hexdigest()


def read_part(path: Path, name: str) -> Any:
    """Return one JSON document of a step's file, or None if it cannot be read."""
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
    """Return the detection that one stored row describes."""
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
