"""A rough forecast of what the planned shards will cost."""

from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Final

from lfda_stream.instruments.sdss import parse_name
from lfda_stream.readers.fits_stream import plain_name
from lfda_stream.store.root import Store

# Of one SDSS frame, as docs/cluster.md gives them.
_FILE_BYTES: Final = 12.4e6
_STORED_BYTES: Final = {"zstd": 5.3e6, "pcodec": 4.1e6}
_CORE_SECONDS: Final = 0.93
_PACKING_RATIO: Final = 4  # a guess for other packed files, whose size cannot be known without unpacking them
_SAMPLES_IN_SHARD: Final = 3


@dataclass(frozen=True)
class Estimate:
    """The size of some shards, and the time to ingest and search them."""

    shards: int
    files: int
    store_bytes: float
    core_hours: float


def estimate(store: Store, shards: list[int]) -> Estimate:
    """Scale the cost of an SDSS frame by the sizes of a few files of each shard."""
    files, frames, store_bytes = 0, 0.0, 0.0
    for plan in map(store.plan, shards):
        sample = plan.paths[:: max(1, len(plan.paths) // _SAMPLES_IN_SHARD)]
        worth = len(plan.paths) * fmean(_in_sdss_frames(Path(path)) for path in sample)
        files += len(plan.paths)
        frames += worth
        store_bytes += worth * _STORED_BYTES[plan.codec]
    return Estimate(len(shards), files, store_bytes, frames * _CORE_SECONDS / 3600)


def _in_sdss_frames(path: Path) -> float:
    if parse_name(path.name):
        return 1.0
    try:
        size = path.stat().st_size
    except OSError:
        return 0.0  # its shard will name it as a failure
    return size * (1 if plain_name(path.name) == path.name else _PACKING_RATIO) / _FILE_BYTES
