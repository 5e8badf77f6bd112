"""Assigning files to shards. No frame is decompressed here."""

import dataclasses
import itertools
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lfda_stream.core.failures import Failure
from lfda_stream.instruments.sdss import parse_name
from lfda_stream.readers.fits_stream import plain_name
from lfda_stream.store.root import ShardPlan, Store


@dataclass
class Planned:
    """Where some files stand in a store's plan."""

    shards: list[int] = field(default_factory=list)  # those that hold any of the files and are still to ingest
    stored: int = 0  # files that are ingested already
    stored_otherwise: int = 0  # files that were planned with another catalogue
    changed: list[Failure] = field(default_factory=list)


def plan_files(store: Store, paths: set[str], template: ShardPlan, shard_size: int) -> Planned:
    """Add the files that are new, or failed before, to the plan, in new shards that are like `template`."""
    while True:
        earlier = store.shards()
        planned, new, retries = _review(store, earlier, paths, template)
        plans = _shard_plans(store, earlier, new, retries, template, shard_size)
        for shard, plan in enumerate(plans, start=len(earlier)):
            if not store.add_plan(shard, plan):
                break  # another command is planning too: look at what it has left over
            planned.shards.append(shard)
        else:
            return planned


def fingerprint(path: Path) -> list[int]:
    """A file's size, time of change and CRC-32."""
    status, checksum = path.stat(), 0
    with path.open("rb") as file:
        while piece := file.read(2**20):
            checksum = zlib.crc32(piece, checksum)
    return [status.st_size, status.st_mtime_ns, checksum]


def _review(store: Store, shards: range, paths: set[str], template: ShardPlan) -> tuple[Planned, list[str], set[str]]:
    """What the store has of these files; those to plan, in order; and which of those it has tried before."""
    planned, unseen, failed, met = Planned(), set(paths), set[str](), set[str]()
    for shard in reversed(shards):  # the last attempt at a file is the one that counts
        plan = store.plan(shard)
        given = {path: place for place, path in enumerate(plan.paths) if path in unseen}
        if not given or plan.options["hdu"] != template.options["hdu"]:
            met.update(given)
            continue
        unseen.difference_update(given)
        if (summary := store.summary(shard)) is None:
            planned.shards.insert(0, shard)
        else:
            for path in given.keys() & {failure.path for failure in summary.failures}:
                failed.add(path)
                del given[path]
            changed = [path for path, place in given.items() if _has_changed(Path(path), summary.files[place])]
            planned.changed += map(_changed, changed)
            planned.stored += len(given) - len(changed)
        if plan.options != template.options:
            planned.stored_otherwise += len(given)
    return planned, sorted(unseen | failed, key=_reading_order), met | failed


def _has_changed(path: Path, stored: list[int]) -> bool:
    try:
        status = path.stat()
        if status.st_size != stored[0]:
            return True
        return status.st_mtime_ns != stored[1] and fingerprint(path)[2] != stored[2]  # a copy has only a new time
    except OSError:
        return False  # a file may be deleted once it is stored


def _changed(path: str) -> Failure:
    remedy = "The store keeps the old frame. Ingest the new one under another name, or into a new store."
    return Failure(path, "changed file", f"{path} has changed since it was stored. {remedy}")


def _name(path: str) -> str:
    """What the packed and unpacked copies of one file share, wherever they lie."""
    return plain_name(path.rpartition("/")[2])


def _neighbourhood(path: str) -> str:
    """What the five bands of an SDSS field share, and sorts the fields of a camera column in a row."""
    name = parse_name(path.rpartition("/")[2])
    return f"{name.run:06d}{name.camcol}{name.field:04d}" if name else _name(path)


def _reading_order(path: str) -> str:
    return f"{_neighbourhood(path)}\0{_name(path)}\0{path}"  # a string takes a third of a tuple's memory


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
        names = set(map(_name, paths))
        for shard in earlier:
            for name in names.intersection(map(_name, store.plan(shard).paths)):
                holders[name].add(shard)
    for shard, files in enumerate(_cut(paths, size), start=len(earlier)):
        twins = sorted({twin for path in files for twin in holders.get(_name(path), ())})
        yield dataclasses.replace(template, paths=files, twins=twins, retries=sorted(retries.intersection(files)))
        holders[_name(files[-1])].add(shard)  # the only name that the next shard can have too
