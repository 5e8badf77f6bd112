"""A store's folder: its format version, the plan of each shard, and the summary of each ingested shard."""

import contextlib
import json
import os
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Final

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.params import MaskParams
from lfda_stream.core.urls import quoted, user_path
from lfda_stream.core.wording import count, shard_list
from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.store import documents, schema
from lfda_stream.store.documents import METADATA, Damaged

FORMAT: Final = 3
PARTS: Final = ("plan", "shards", "results")  # the Zarr groups at the top of a store
WATCHED: Final = ".watch"  # where `watch` keeps the files that are not yet enough for a shard
FORMAT_KEY: Final = "lfda_stream_format"
_NUMBERED = re.compile(r"(\d{5}|[1-9]\d{5})(\.\w+\.zip)?", re.ASCII)  # a shard's plan, folder or results
StrPath = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class ShardPlan:
    """The input files of one shard, and how to read and compress them."""

    paths: list[str]  # absolute paths or URLs; one occurs again if a camera used its name again during a `watch`
    options: ReadOptions  # which HDUs, catalogue and bad pixels
    mask: MaskParams  # how the stored masks are drawn
    codec: str  # one of `chunks.CODECS`
    same_name_shards: list[int] = field(default_factory=list)  # earlier ones that may hold copies of these files
    retries: list[str] = field(default_factory=list)  # those of `paths` that an earlier shard has too
    stamp: str = ""  # set once the shard is ingested, which tells a lost shard from one that is still to do

    def encode(self) -> dict[str, Any]:
        """Return the attributes that a store keeps of this plan."""
        parts = {"options": schema.READ_OPTIONS.encode(self.options), "mask": asdict(self.mask)}
        return schema.SHARD_PLAN.encode(self) | parts

    @classmethod
    def decode(cls, stored: dict[str, Any]) -> "ShardPlan":
        """Return the plan that `encode` gave these attributes for."""
        options = ReadOptions(**schema.READ_OPTIONS.decode(stored["options"]))
        return cls(**schema.SHARD_PLAN.decode(stored | {"options": options, "mask": MaskParams(**stored["mask"])}))


@dataclass(kw_only=True)
class ShardSummary:
    """What the ingest of one shard stored, skipped and failed to read."""

    stamp: str = ""  # a digest of the frames, so that results are never taken for those of other pixels
    groups: dict[str, int] = field(default_factory=dict)  # the number of frames in each `FrameGroup`, by its name
    masks: dict[str, int] = field(default_factory=dict)  # the number of frames with each kind of mask
    mjd_range: list[float] = field(default_factory=list)  # first and last UTC MJD; empty if no frame has a time
    files: list[list[int]] = field(default_factory=list)  # each planned file's fingerprint; empty if it was not read
    failures: list[Failure] = field(default_factory=list)  # of the files that could not be read to their end
    warnings: dict[str, list[str]] = field(default_factory=dict)  # the files that each one concerns
    without_image: int = 0  # FITS files that hold no image
    without_sky: int = 0  # those whose images are all weights, masks or the like
    repeats: int = 0  # frames that the store held already
    repeated: dict[str, list[str]] = field(default_factory=dict)  # their ids, by file; format 1 did not note them
    has_backup: bool = False  # format 1 wrote none
    digests: list[str] = field(default_factory=list)  # of each frame's pixels; formats 1 and 2 have none
    repeated_shards: list[int] = field(default_factory=list)  # the earlier ones that hold the repeated frames
    amendments: dict[str, dict[str, Any]] = field(default_factory=dict)  # to those frames, by id; see `amendments`

    @property
    def frames(self) -> int:
        """The number of frames in the shard."""
        return sum(self.groups.values())

    def encode(self) -> dict[str, Any]:
        """Return the attributes that a store keeps of this summary."""
        return schema.SHARD_SUMMARY.encode(self) | {"failures": list(map(schema.FAILURE.encode, self.failures))}

    @classmethod
    def decode(cls, stored: dict[str, Any]) -> "ShardSummary":
        """Return the summary that `encode` gave these attributes for."""
        failures = [Failure(**schema.FAILURE.decode(failure)) for failure in stored["failures"]]
        return cls(**schema.SHARD_SUMMARY.decode(stored | {"failures": failures}))


@dataclass(frozen=True)
class Store:
    """A store on disk, known by its absolute path. It caches nothing, so any number of processes can share it."""

    path: Path

    @classmethod
    def open(cls, path: StrPath) -> "Store":
        """Return the store at `path`, or raise an `InputError` that says what is there instead."""
        store = cls(user_path(path).absolute())
        if not store.path.exists():
            remedy = f"Make one with `lfda-stream ingest INPUT -o {quoted(path)}`."
            raise InputError(f"There is no store at {path}. {remedy}")
        try:
            store._check_format()
        except PermissionError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from error
        return store

    @classmethod
    def create(cls, path: StrPath) -> "Store":
        """Return the store at `path`, ready for writing. It is made if `path` is absent or an empty folder."""
        store = cls(user_path(path).absolute())
        if not store.path.exists():
            store.path.mkdir(parents=True, exist_ok=True)
        if store.path.is_dir() and all(entry.name.startswith(atomic.SCRATCH_PREFIX) for entry in store.path.iterdir()):
            store.write_root()
        return cls.open(path).upgrade()

    def upgrade(self) -> "Store":
        """Mark the store with the current format, as every writer must, and return it. Its content stays as it is."""
        for part in PARTS:
            if not (self.path / part / METADATA).exists():
                (self.path / part).mkdir(exist_ok=True)
                self.write_attributes(self.path / part, {})
        if self._read_root()[0] < FORMAT:
            self.update_root()
        return self

    def write_root(self, shards: int = 0) -> None:
        """Write the root's attributes: the format, and a lower limit on the number of shards."""
        self.write_attributes(self.path, {FORMAT_KEY: FORMAT, "shards": shards})

    def update_root(self) -> None:
        """Note the present number of shards in the root, so that the loss of the last one will show."""
        self.write_root(len(self.shards()))

    def _read_root(self) -> tuple[int, int]:
        """Return the format and the number of shards that the root's attributes give."""
        with documents.reading(self.path, self.path) as attributes:
            version, shards = attributes.pop(FORMAT_KEY), attributes.pop("shards", 0)
            if version < 1 or attributes:
                raise ValueError("no format has these attributes")
            return version, shards

    def _check_format(self) -> None:
        """Raise an `InputError` if the folder is no store, is of a newer format, or has a damaged root."""
        if (version := self._claimed_format()) > FORMAT:
            message = (
                f"{self.path} has store format {version}, newer than this lfda-stream's {FORMAT}. Upgrade lfda-stream."
            )
            if not self._format_is_corrupted():
                raise InputError(message, "newer store")
            raise Damaged(
                self.path, self.path / METADATA, f"claims store format {version}, newer than its checksum does"
            )
        try:
            self._read_root()
        except Damaged:
            if version or all((self.path / part / METADATA).is_file() for part in PARTS):
                raise
            remedy = "Give a store that `lfda-stream ingest` made or, to make one, a new or empty folder."
            raise InputError(f"{self.path} is not an lfda-stream store. {remedy}", "not a store") from None

    def _unchecked_root(self) -> dict[str, Any]:
        """Return the root's attributes, or none. Nothing is checked, since a newer format may differ."""
        try:
            return dict(json.loads((self.path / METADATA).read_bytes())["attributes"])
        except PermissionError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return {}

    def _claimed_format(self) -> int:
        version = self._unchecked_root().get(FORMAT_KEY)
        return version if isinstance(version, int) else 0

    def _format_is_corrupted(self) -> bool:
        """Return whether the root's checksum fits a known format, so that its number is a flipped bit."""
        attributes = self._unchecked_root()
        stored = attributes.pop(documents.CHECKSUM, None)
        return any(stored == documents.checksum(attributes | {FORMAT_KEY: known + 1}) for known in range(FORMAT))

    def write_attributes(self, group: Path, attributes: dict[str, Any]) -> None:
        """Make the folder `group` a Zarr group with these attributes, atomically."""
        atomic.write_bytes(group / METADATA, documents.encode(attributes), self.path)

    def add_group(self, group: Path, attributes: dict[str, Any]) -> bool:
        """Create a group unless it exists, and return whether it was created. Of several processes, one succeeds."""
        with atomic.staging(self.path, "group") as stage:
            self.write_attributes(stage, attributes)
            return atomic.publish(stage, group)

    def shard_path(self, shard: int) -> Path:
        """Return the folder of an ingested shard."""
        return self.path / "shards" / f"{shard:05d}"

    def plan_path(self, shard: int) -> Path:
        """Return the folder of a shard's plan."""
        return self.path / "plan" / f"{shard:05d}"

    def shard_label(self, shard: int) -> str:
        """Return what messages and failures call a shard."""
        return str(self.shard_path(shard))

    def shard_failure(self, shard: int, error: Exception) -> Failure:
        """Return an error that concerns a whole shard as a failure, for a command that goes on."""
        return Failure.from_error(self.shard_label(shard), error)

    def lost_error(self, shard: int | None = None) -> Damaged:
        """Return the error for the loss of a shard's folder or, without a number, of all shards."""
        if shard is None:
            return Damaged(self.path, self.path / "shards", "has lost its shards")
        return Damaged(self.path, self.shard_path(shard), "is missing")

    def shards(self) -> range:
        """Return the numbers of all planned shards.

        The plan, the shards, the results and the root are all consulted, because any of them may be lost.
        """
        entries = (entry for pattern in ("plan/*", "shards/*", "results/*/*.zip") for entry in self.path.glob(pattern))
        numbers = [int(match[1]) for entry in entries if (match := _NUMBERED.fullmatch(entry.name))]
        return range(max(max(numbers, default=-1) + 1, self._read_root()[1]))

    def check_shard(self, shard: int) -> None:
        """Raise an `InputError` if the plan has no shard of this number."""
        if not self.plan_path(shard).is_dir() and shard not in self.shards():
            known = f"Its shards are 0 to {self.shards()[-1]}" if self.shards() else "It has none yet"
            raise InputError(f"{self.path} has no shard {shard}. {known}.")

    def plan(self, shard: int) -> ShardPlan:
        """Return a shard's plan, or raise `Damaged`."""
        with documents.reading(self.path, self.plan_path(shard)) as attributes:
            return ShardPlan.decode(attributes)

    def replace_plan(self, shard: int, plan: ShardPlan) -> None:
        """Write the plan of a shard that has been planned before."""
        self.plan_path(shard).mkdir(parents=True, exist_ok=True)
        self.write_attributes(self.plan_path(shard), plan.encode())

    def add_plan(self, shard: int, plan: ShardPlan) -> bool:
        """Write the plan of a new shard. Return False if another process has just taken its number."""
        return self.add_group(self.plan_path(shard), plan.encode())

    def is_ingested(self, shard: int) -> bool:
        """Return whether a shard's folder exists, which means that each of its files was stored or has failed."""
        return self.shard_path(shard).is_dir()

    def is_lost(self, shard: int) -> bool:
        """Return whether a shard was ingested once, and its folder is gone."""
        if self.is_ingested(shard):
            return False
        with contextlib.suppress(Damaged):
            if self.plan(shard).stamp:
                return True
        return any(self.path.glob(f"results/*/{shard:05d}.search.zip"))

    def summary(self, shard: int) -> ShardSummary | None:
        """Return the summary of a shard's ingest, or None if it is not ingested."""
        if not self.is_ingested(shard):
            return None
        with documents.reading(self.path, self.shard_path(shard)) as values:
            return ShardSummary.decode(values)

    def has_gaps(self) -> bool:
        """Return whether a shard is lost, or is not ingested although a later one is."""
        absent = [shard for shard in self.shards() if not self.is_ingested(shard)]
        return bool(absent) and (absent[0] + len(absent) < len(self.shards()) or any(map(self.is_lost, absent)))

    def absent(self) -> str:
        """Return a sentence that names the shards that are not ingested and gives the remedy, or "" if all are."""
        shards = self.shards()
        if not (absent := [shard for shard in shards if not self.is_ingested(shard)]):
            return ""
        which = f"{len(absent):,} of {count(len(shards), 'shard')} ({shard_list(absent)})"
        if any(map(self.is_lost, absent)):
            return f"{which} lost or not ingested. Run `lfda-stream verify {quoted(self.path)} --repair`"
        return f"{which} not ingested. Run `lfda-stream ingest -o {quoted(self.path)}`"

    def open_files(self) -> int:
        """Return the number of files that `watch` has taken, and not yet put into a shard."""
        return sum(1 for pattern in ("open/*.zip", "inbox/*") for _ in self.path.glob(f"{WATCHED}/*/{pattern}"))

    def staging(self, shard: int) -> contextlib.AbstractContextManager[Path]:
        """Return a context manager that gives a private folder in which to build a shard."""
        return atomic.staging(self.path, str(shard))

    def sweep(self) -> None:
        """Remove the half-built work of killed processes."""
        atomic.sweep(self.path, lambda label: label.isdecimal() and self.is_ingested(int(label)))


def looks_like_store(path: Path) -> bool:
    """Return whether a folder has the Zarr metadata of a store, even one whose root is lost. Nothing is read."""
    return any(os.path.exists(path / part / METADATA) for part in ("", "plan", "shards"))  # noqa: PTH110 (never raises)


def has_plan(path: Path) -> bool:
    """Return whether a folder has a store's plan, which a folder that is empty or half-created lacks."""
    return (path / "plan").is_dir()


def is_zarr_group(names: Iterable[str]) -> bool:
    """Return whether a folder with entries of these names is a store, a part of one, or any other Zarr data."""
    return METADATA in names
