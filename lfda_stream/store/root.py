"""A store's folder: its format version, its plan, and what each finished shard says of itself."""

import contextlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final

from lfda_stream.core import atomic
from lfda_stream.core.errors import InputError
from lfda_stream.core.failures import Failure
from lfda_stream.core.user_paths import quoted, user_path

FORMAT: Final = 1
METADATA: Final = "zarr.json"
StrPath = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class ShardPlan:
    """All that is needed to ingest one shard."""

    paths: list[str]
    options: dict[str, str]  # of `ReadOptions`
    mask: dict[str, Any]  # of `MaskParams`
    codec: str
    twins: list[int] = field(default_factory=list)  # earlier shards with a file of the same name as one of these
    retries: list[str] = field(default_factory=list)  # those of `paths` that an earlier shard has too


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
    without_image: int = 0  # FITS files that hold no sky
    repeats: int = 0  # frames that the store held already

    @property
    def frames(self) -> int:
        """The number of frames in the shard."""
        return sum(self.groups.values())


@dataclass(frozen=True)
class Store:
    """A store on disk. It holds no state, so any number of processes can share it."""

    path: Path

    @classmethod
    def open(cls, path: StrPath) -> "Store":
        """An existing store, or an `InputError` that says what `path` is instead."""
        store = cls(user_path(path).absolute())
        if not store.path.exists():
            raise InputError(
                f"There is no store at {path}. Make one with `lfda-stream ingest INPUT -o {quoted(path)}`."
            )
        try:
            version = int(read_attributes(store.path)["lfda_stream_format"])
        except PermissionError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from error
        except (OSError, ValueError, KeyError, TypeError):
            remedy = "Give a store that `lfda-stream ingest` made or, to make one, a new or empty folder."
            raise InputError(f"{path} is not an lfda-stream store. {remedy}", "not a store") from None
        if version > FORMAT:
            message = f"{path} has store format {version}, newer than this lfda-stream's {FORMAT}. Upgrade lfda-stream."
            raise InputError(message, "newer store")
        return store

    @classmethod
    def create(cls, path: StrPath) -> "Store":
        """The store at `path`, made if there is nothing there or an empty folder."""
        store = cls(user_path(path).absolute())
        if not store.path.exists():
            store.path.mkdir(parents=True, exist_ok=True)
        if store.path.is_dir() and all(entry.name.startswith(atomic.SCRATCH_PREFIX) for entry in store.path.iterdir()):
            store.write_attributes(store.path, {"lfda_stream_format": FORMAT})
        store = cls.open(path)
        for part in ("plan", "shards", "results"):
            if not (store.path / part / METADATA).exists():
                (store.path / part).mkdir(exist_ok=True)
                store.write_attributes(store.path / part, {})
        return store

    def write_attributes(self, group: Path, attributes: dict[str, Any]) -> None:
        """Make the folder `group` a Zarr group with these attributes, at one stroke."""
        document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        with atomic.replacing(group / METADATA, self.path) as scratch:
            scratch.write_text(json.dumps(document, allow_nan=False, default=vars))

    def add_group(self, group: Path, attributes: dict[str, Any]) -> bool:
        """Create a group, unless it exists. Of several processes that try, one gets True."""
        with atomic.staging(self.path, "group") as stage:
            self.write_attributes(stage, attributes)
            return atomic.publish(stage, group)

    def shard_path(self, shard: int) -> Path:
        """The folder of a finished shard."""
        return self.path / "shards" / f"{shard:05d}"

    def _plan_path(self, shard: int) -> Path:
        return self.path / "plan" / f"{shard:05d}"

    def shards(self) -> range:
        """The numbers of all planned shards."""
        numbers = [int(entry.name) for entry in self.path.glob("plan/*") if entry.name.isdecimal()]
        return range(max(numbers, default=-1) + 1)

    def check_shard(self, shard: int) -> None:
        """Refuse a number that is not in the plan."""
        if not self._plan_path(shard).is_dir():
            known = f"Its shards are 0 to {self.shards()[-1]}" if self.shards() else "It has none yet"
            raise InputError(f"{self.path} has no shard {shard}. {known}.")

    def plan(self, shard: int) -> ShardPlan:
        """One shard's part of the plan."""
        with _parsing(self._plan_path(shard), "Restore it from a copy, or ingest into a new store."):
            return ShardPlan(**read_attributes(self._plan_path(shard)))

    def add_plan(self, shard: int, plan: ShardPlan) -> bool:
        """Plan a new shard. False if another process has just taken its number."""
        return self.add_group(self._plan_path(shard), vars(plan))

    def is_ingested(self, shard: int) -> bool:
        """Whether every file of the shard has an outcome."""
        return self.shard_path(shard).is_dir()

    def summary(self, shard: int) -> ShardSummary | None:
        """The outcome of a shard's ingest; None if it is still to do."""
        folder = self.shard_path(shard)
        if not self.is_ingested(shard):
            return None
        with _parsing(folder, f"Remove {folder} and run `lfda-stream ingest -o {quoted(self.path)}`."):
            values = read_attributes(folder)
            values["failures"] = [Failure(**failure) for failure in values["failures"]]
            return ShardSummary(**values)

    def staging(self, shard: int) -> contextlib.AbstractContextManager[Path]:
        """A private folder in which to build a shard."""
        return atomic.staging(self.path, str(shard))

    def sweep(self) -> None:
        """Remove the half-built work of killed processes."""
        atomic.sweep(self.path, lambda label: label.isdecimal() and self.is_ingested(int(label)))


def read_attributes(group: Path) -> dict[str, Any]:
    """The attributes of a Zarr group."""
    return json.loads((group / METADATA).read_bytes())["attributes"]


@contextlib.contextmanager
def _parsing(group: Path, remedy: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError) as error:
        message = f"The store is damaged: {group / METADATA} is missing or unreadable. {remedy}"
        raise InputError(message, "damaged store") from error
