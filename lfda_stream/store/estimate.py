"""A rough forecast of what the planned shards will cost."""

from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Final

from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import file_name, is_url
from lfda_stream.instruments.sdss import parse_name
from lfda_stream.readers.fits_stream import plain_name
from lfda_stream.remote import fetch
from lfda_stream.store.root import Store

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
