"""The FITS files that stored frames came from: where they are, and whether they have changed."""

import functools
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Final

from lfda_stream.core.errors import InputError
from lfda_stream.core.formats import plain_name
from lfda_stream.core.frame import FrameInfo, pixel_digest
from lfda_stream.core.urls import file_name, is_url
from lfda_stream.core.video_block import Pixels
from lfda_stream.readers.remote import fetch
from lfda_stream.readers.remote.servers import REFUSED, UNREACHABLE
from lfda_stream.store.documents import Damaged
from lfda_stream.store.frame_ids import frame_id
from lfda_stream.store.root import ShardSummary, Store

PIXELS_GONE: Final = "pixels gone"  # the `cause` of a failure to read a frame from its FITS file


def fingerprint(path: Path, version: int | None = None) -> list[int]:
    """Return a file's size in bytes, its mtime in ns and its CRC-32.

    For a downloaded file, `version` is its server's version number, and takes the place of the mtime.
    """
    status, checksum = path.stat(), 0
    with path.open("rb") as file:
        while piece := file.read(2**20):
            checksum = zlib.crc32(piece, checksum)
    return [status.st_size, status.st_mtime_ns if version is None else version, checksum]


def is_unchanged(place: str, stored: list[int]) -> bool:
    """Return whether a file can be read to its end, and has the size and CRC-32 of a stored fingerprint.

    A URL is not downloaded: it counts as unchanged if its server gives the same size and version as before.
    """
    try:
        if is_url(place):
            now = fetch.version(place)
            return bool(now.tag) and [now.size, now.number] == stored[:2]
        return Path(place).is_file() and fingerprint(Path(place))[::2] == stored[::2]
    except (OSError, InputError):
        return False


def shared_name(path: str) -> str:
    """Return a file's name without its folder and its ``.bz2`` or ``.gz``, which all its copies share."""
    return plain_name(file_name(path))


def read_pixels(store: Store, shard: int, info: FrameInfo, wanted_id: str) -> tuple[str, Pixels]:
    """Read a stored frame from its FITS file or a copy, and return that file's path and the pixels.

    The pixels must give the frame's id, for which `info` needs its header. If no file does, an `InputError` says what
    is wrong with the frame's own file.
    """
    from lfda_stream.readers.frames import read_pixels_again

    faults = []
    for path in _known_copies(store, shard, info.path, wanted_id):
        try:
            with fetch.on_disk(path) as file:
                for pixels in read_pixels_again(file, info):
                    if frame_id(replace(info, pixel_digest=pixel_digest(pixels.image))) == wanted_id:
                        return path, pixels
            faults.append(f"{path} has changed since. Put the old file back, or ingest a copy of it.")
        except InputError as error:
            problem = "is out of reach" if error.cause in (REFUSED, UNREACHABLE) else "is gone"
            faults.append(f"its file {problem}: {error} If it has moved, ingest it from its new place.")
    raise InputError(faults[0], PIXELS_GONE)


def _known_copies(store: Store, shard: int, path: str, wanted_id: str) -> Iterator[str]:
    """Yield `path`, and then each file that repeated its frame, with it or after it, the latest first."""
    yield path
    copies = _later_files(store, shard, len(store.shards()), (store.path / "shards").stat().st_mtime_ns)
    others = [*copies.get(shared_name(path), []), *copies.get(wanted_id, [])]
    yield from (copy for copy in dict.fromkeys(reversed(others)) if copy != path)


@functools.lru_cache(maxsize=2)
def _later_files(store: Store, shard: int, shards: int, version: int) -> dict[str, list[str]]:
    """Return the files that may repeat the frames of `shard`, by their names and by the ids of the frames.

    `shards` is the number of shards. `version` serves only to renew the cache when a shard is added.
    """
    files = defaultdict(list)
    for other in range(shard, shards):
        try:
            plan, summary = store.plan(other), store.summary(other) or ShardSummary()
        except Damaged:
            continue  # `status` and `verify` name it
        for path in plan.paths if other == shard or shard in plan.same_name_shards else ():
            files[shared_name(path)].append(path)
        for path, frame_ids in summary.repeated.items() if other == shard or shard in summary.repeated_shards else ():
            for identity in frame_ids:
                files[identity].append(path)
    return files
