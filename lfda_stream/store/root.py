"""A store's folder: its format version, its plan, and what each finished shard says of itself."""

import contextlib
import json
import os
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Final

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.params import MaskParams
from lfda_stream.core.urls import quoted, user_path
from lfda_stream.core.wording import count, shard_list
from lfda_stream.readers.frames import ReadOptions
from lfda_stream.store import documents, schema
from lfda_stream.store.documents import METADATA, Damaged

FORMAT: Final = 2
PARTS: Final = ("plan", "shards", "results")
WATCHED: Final = ".watch"  # where `watch` keeps the files that are not yet enough for a shard
FORMAT_KEY: Final = "lfda_stream_format"
_NUMBERED = re.compile(r"(\d{5}|[1-9]\d{5})(\.\w+\.zip)?", re.ASCII)  # a shard's plan, folder or results
StrPath = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class ShardPlan:
    """All that is needed to ingest one shard."""

    paths: list[str]
    options: ReadOptions
    mask: MaskParams
    codec: str
    twins: list[int] = field(default_factory=list)  # earlier shards with a file of the same name as one of these
    retries: list[str] = field(default_factory=list)  # those of `paths` that an earlier shard has too
    stamp: str = ""  # that of its summary, once it is ingested, which tells a lost shard from one that is still to do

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
    """The outcome of a shard's ingest."""

    stamp: str = ""  # changes with the frames, so that results are never taken for those of other pixels
    groups: dict[str, int] = field(default_factory=dict)  # frames in each group
    masks: dict[str, int] = field(default_factory=dict)  # frames with each kind of mask
    mjd_range: list[float] = field(default_factory=list)  # empty if no frame has a time
    files: list[list[int]] = field(default_factory=list)  # size, mtime and CRC-32 of each planned file that was read
    failures: list[Failure] = field(default_factory=list)
    warnings: dict[str, list[str]] = field(default_factory=dict)  # the files that each one concerns
    without_image: int = 0  # FITS files that hold no image
    without_sky: int = 0  # those whose images are all weights, masks or the like
    repeats: int = 0  # frames that the store held already
    repeated: dict[str, list[str]] = field(default_factory=dict)  # their ids, by file; format 1 did not note them
    has_spare: bool = False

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
    """A store on disk. It holds no state, so any number of processes can share it."""

    path: Path

    @classmethod
    def open(cls, path: StrPath) -> "Store":
        """An existing store, or an `InputError` that says what `path` is instead."""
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
        """The store at `path`, ready to be written to, and made if there is nothing there or an empty folder."""
        store = cls(user_path(path).absolute())
        if not store.path.exists():
            store.path.mkdir(parents=True, exist_ok=True)
        if store.path.is_dir() and all(entry.name.startswith(atomic.SCRATCH_PREFIX) for entry in store.path.iterdir()):
            store.write_root()
        return cls.open(path).upgraded()

    def upgraded(self) -> "Store":
        """This store, marked with today's format before anything is added. What it holds stays as it is."""
        for part in PARTS:
            if not (self.path / part / METADATA).exists():
                (self.path / part).mkdir(exist_ok=True)
                self.write_attributes(self.path / part, {})
        if self._root()[0] < FORMAT:
            self.write_root(len(self.shards()))
        return self

    def write_root(self, shards: int = 0) -> None:
        """Note the format, and how many shards there are at least, so that the loss of the last one shows."""
        self.write_attributes(self.path, {FORMAT_KEY: FORMAT, "shards": shards})

    def _root(self) -> tuple[int, int]:
        with documents.reading(self.path, self.path) as attributes:
            version, shards = attributes.pop(FORMAT_KEY), attributes.pop("shards", 0)
            if version < 1 or attributes:
                raise ValueError("no format has these attributes")
            return version, shards

    def _check_format(self) -> None:
        if (version := self._claimed_format()) > FORMAT:
            message = (
                f"{self.path} has store format {version}, newer than this lfda-stream's {FORMAT}. Upgrade lfda-stream."
            )
            if not self._is_miswritten():
                raise InputError(message, "newer store")
            raise Damaged(
                self.path, self.path / METADATA, f"claims store format {version}, newer than its checksum does"
            )
        try:
            self._root()
        except Damaged:
            if version or all((self.path / part / METADATA).is_file() for part in PARTS):
                raise
            remedy = "Give a store that `lfda-stream ingest` made or, to make one, a new or empty folder."
            raise InputError(f"{self.path} is not an lfda-stream store. {remedy}", "not a store") from None

    def _unchecked_root(self) -> dict[str, Any]:
        """A later format may keep its attributes in another way, so this trusts nothing but their place."""
        try:
            return dict(json.loads((self.path / METADATA).read_bytes())["attributes"])
        except PermissionError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return {}

    def _claimed_format(self) -> int:
        version = self._unchecked_root().get(FORMAT_KEY)
        return version if isinstance(version, int) else 0

    def _is_miswritten(self) -> bool:
        """Whether the checksum is that of today's format, so that the claim of another is a flipped bit."""
        attributes = self._unchecked_root()
        return attributes.pop(documents.CHECKSUM, None) == documents.checksum(attributes | {FORMAT_KEY: FORMAT})

    def write_attributes(self, group: Path, attributes: dict[str, Any]) -> None:
        """Make the folder `group` a Zarr group with these attributes, at one stroke."""
        atomic.write_bytes(group / METADATA, documents.encode(attributes), self.path)

    def add_group(self, group: Path, attributes: dict[str, Any]) -> bool:
        """Create a group, unless it exists. Of several processes that try, one gets True."""
        with atomic.staging(self.path, "group") as stage:
            self.write_attributes(stage, attributes)
            return atomic.publish(stage, group)

    def shard_path(self, shard: int) -> Path:
        """The folder of a finished shard."""
        return self.path / "shards" / f"{shard:05d}"

    def plan_path(self, shard: int) -> Path:
        """The group that holds a shard's plan."""
        return self.path / "plan" / f"{shard:05d}"

    def shards(self) -> range:
        """The numbers of all planned shards. Every part of the store is a witness, as any of them may be lost."""
        entries = (entry for pattern in ("plan/*", "shards/*", "results/*/*.zip") for entry in self.path.glob(pattern))
        numbers = [int(match[1]) for entry in entries if (match := _NUMBERED.fullmatch(entry.name))]
        return range(max(max(numbers, default=-1) + 1, self._root()[1]))

    def check_shard(self, shard: int) -> None:
        """Refuse a number that is not in the plan."""
        if not self.plan_path(shard).is_dir() and shard not in self.shards():
            known = f"Its shards are 0 to {self.shards()[-1]}" if self.shards() else "It has none yet"
            raise InputError(f"{self.path} has no shard {shard}. {known}.")

    def plan(self, shard: int) -> ShardPlan:
        """One shard's part of the plan."""
        with documents.reading(self.path, self.plan_path(shard)) as attributes:
            return ShardPlan.decode(attributes)

    def replace_plan(self, shard: int, plan: ShardPlan) -> None:
        """Write the plan of a shard that has its number already."""
        self.plan_path(shard).mkdir(parents=True, exist_ok=True)
        self.write_attributes(self.plan_path(shard), plan.encode())

    def add_plan(self, shard: int, plan: ShardPlan) -> bool:
        """Plan a new shard. False if another process has just taken its number."""
        return self.add_group(self.plan_path(shard), plan.encode())

    def is_ingested(self, shard: int) -> bool:
        """Whether every file of the shard has an outcome."""
        return self.shard_path(shard).is_dir()

    def is_lost(self, shard: int) -> bool:
        """Whether a shard was ingested once, and its folder is gone."""
        if self.is_ingested(shard):
            return False
        with contextlib.suppress(Damaged):
            if self.plan(shard).stamp:
                return True
        return any(self.path.glob(f"results/*/{shard:05d}.search.zip"))

    def summary(self, shard: int) -> ShardSummary | None:
        """The outcome of a shard's ingest; None if it is still to do."""
        if not self.is_ingested(shard):
            return None
        with documents.reading(self.path, self.shard_path(shard)) as values:
            return ShardSummary.decode(values)

    def has_gaps(self) -> bool:
        """Whether any shard is absent, other than last ones that are only planned so far."""
        absent = [shard for shard in self.shards() if not self.is_ingested(shard)]
        return bool(absent) and (absent[0] + len(absent) < len(self.shards()) or any(map(self.is_lost, absent)))

    def absent(self) -> str:
        """Which shards have no frames to give, and what to do, in words; empty if all have."""
        shards = self.shards()
        if not (absent := [shard for shard in shards if not self.is_ingested(shard)]):
            return ""
        which = f"{len(absent):,} of {count(len(shards), 'shard')} ({shard_list(absent)})"
        if any(map(self.is_lost, absent)):
            return f"{which} lost or not ingested. Run `lfda-stream verify {quoted(self.path)} --repair`"
        return f"{which} not ingested. Run `lfda-stream ingest -o {quoted(self.path)}`"

    def open_files(self) -> int:
        """How many files `watch` has read and searched that are in no shard yet."""
        return sum(1 for _ in self.path.glob(f"{WATCHED}/*/*/*.zip"))

    def staging(self, shard: int) -> contextlib.AbstractContextManager[Path]:
        """A private folder in which to build a shard."""
        return atomic.staging(self.path, str(shard))

    def sweep(self) -> None:
        """Remove the half-built work of killed processes."""
        atomic.sweep(self.path, lambda label: label.isdecimal() and self.is_ingested(int(label)))
