"""Assigning files to shards. No frame is decompressed here."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Final

from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import file_name, is_url
from lfda_stream.instruments.sdss import parse_name
from lfda_stream.readers.fits_stream import plain_name
from lfda_stream.readers.remote import fetch
from lfda_stream.store.history import History, TryFiles, review
from lfda_stream.store.originals import shared_name
from lfda_stream.store.root import ShardPlan, Store


def plan_files(store: Store, paths: set[str], template: ShardPlan, shard_size: int, try_files: TryFiles) -> History:
    """Add the files that the store lacks to the plan, in new shards that are like `template`."""
    while True:
        earlier = store.shards()
        history = review(store, earlier, paths, template, try_files)
        new = sorted(history.wanted, key=reading_order)
        plans = _shard_plans(store, earlier, new, history.met, template, shard_size)
        for shard, plan in enumerate(plans, start=len(earlier)):
            if not store.add_plan(shard, plan):
                break  # another command is planning too: look at what it has left over
            history.shards.append(shard)
        else:
            if new:
                store.write_root(len(store.shards()))
            return history


def one_shard(store: Store, paths: list[str], retries: set[str], template: ShardPlan) -> tuple[int, ShardPlan]:
    """The next number, and a plan for it with these very files."""
    earlier = store.shards()
    return len(earlier), next(_shard_plans(store, earlier, paths, retries, template, len(paths)))


def _neighbourhood(path: str) -> str:
    """What the five bands of an SDSS field share, and sorts the fields of a camera column in a row."""
    name = parse_name(file_name(path))
    return f"{name.run:06d}{name.camcol}{name.field:04d}" if name else shared_name(path)


def reading_order(path: str) -> str:
    """The key by which files are planned."""
    return f"{_neighbourhood(path)}\0{shared_name(path)}\0{path}"  # a string takes a third of a tuple's memory


def _cut(paths: Iterable[str], size: int) -> Iterator[list[str]]:
    """Shards of at most `size` files, which split a field only if it does not fit in one."""
    shard: list[str] = []
    for _, members in itertools.groupby(paths, _neighbourhood):
        together = list(members)
        if len(shard) + len(together) > size >= len(together):
            yield shard
            shard = []
        shard += together
        while len(shard) > size:
            yield shard[:size]
            del shard[:size]
    if shard:
        yield shard


def _shard_plans(
    store: Store, earlier: range, paths: list[str], retries: set[str], template: ShardPlan, size: int
) -> Iterator[ShardPlan]:
    """Only their content tells whether files of one name are the same, so each plan notes where else its names are."""
    holders: dict[str, set[int]] = defaultdict(set)
    if earlier and paths:
        names = set(map(shared_name, paths))
        for shard in earlier:
            for name in names.intersection(map(shared_name, store.plan(shard).paths)):
                holders[name].add(shard)
    for shard, files in enumerate(_cut(paths, size), start=len(earlier)):
        twins = sorted({twin for path in files for twin in holders.get(shared_name(path), ())})
        yield dataclasses.replace(template, paths=files, twins=twins, retries=sorted(retries.intersection(files)))
        holders[shared_name(files[-1])].add(shard)  # the only name that the next shard can have too


# A rough forecast of what the planned shards will cost.

# Of one SDSS frame, as docs/cluster.md gives them.
_FILE_BYTES: Final = 12.4e6
_STORED_BYTES: Final = {"zstd": 5.3e6, "pcodec": 4.1e6, "compact": 1.9e6}
_CORE_SECONDS: Final = 0.44
_PACKING_RATIO: Final = 4  # a guess for other packed files, whose size cannot be known without unpacking them
_SAMPLES_IN_SHARD: Final = 3


@dataclass(frozen=True)
class Estimate:
    """The size of some shards, and the time to ingest and search them."""

    shards: int
    files: int
    store_bytes: float
    core_hours: float
    other_codecs: dict[str, float] = field(default_factory=dict)  # the bytes that the store would take in those


def estimate(store: Store, shards: list[int]) -> Estimate:
    """Scale the cost of an SDSS frame by the sizes of a few files of each shard."""
    files, frames, store_bytes, by_codec, chosen = 0, 0.0, 0.0, dict.fromkeys(_STORED_BYTES, 0.0), set()
    for plan in map(store.plan, shards):
        sample = plan.paths[:: max(1, len(plan.paths) // _SAMPLES_IN_SHARD)]
        worth = len(plan.paths) * fmean(_in_sdss_frames(path) for path in sample)
        # Only SDSS's frames can be rebuilt from their counts.
        sizes = _STORED_BYTES | ({} if parse_name(file_name(sample[0])) else {"compact": _STORED_BYTES["pcodec"]})
        files, frames, store_bytes = files + len(plan.paths), frames + worth, store_bytes + worth * sizes[plan.codec]
        by_codec = {codec: total + worth * sizes[codec] for codec, total in by_codec.items()}
        chosen.add(plan.codec)
    others = {codec: total for codec, total in by_codec.items() if {codec} != chosen}
    return Estimate(len(shards), files, store_bytes, frames * _CORE_SECONDS / 3600, others)


def _in_sdss_frames(place: str) -> float:
    name = file_name(place)
    if parse_name(name):
        return 1.0
    try:
        size = fetch.version(place).size if is_url(place) else Path(place).stat().st_size
    except (OSError, InputError):
        return 0.0  # its shard will name it as a failure
    return size * (1 if plain_name(name) == name else _PACKING_RATIO) / _FILE_BYTES if size >= 0 else 1.0
