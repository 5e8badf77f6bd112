"""Reading the frames of an ingested shard."""

import contextlib
import dataclasses
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import numcodecs
import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.arrays import CATALOG_OBJECT, IMAGE_SOURCE, INVALID, Mask
from lfda_stream.core.errors import InputError, printable
from lfda_stream.core.frame import OBJECT_COLUMNS, Frame, FrameInfo
from lfda_stream.core.params import MaskParams
from lfda_stream.core.video_block import LAYERS, Pixels, VideoBlock
from lfda_stream.store import chunks, documents, originals, schema
from lfda_stream.store.amendments import amended, read_amendments
from lfda_stream.store.chunks import CODECS, ChunkGrid
from lfda_stream.store.documents import Damaged
from lfda_stream.store.root import Store

# What xarray is told about each frame, in a shard and in a whole store alike.
PIXEL_DIMS: Final = ("frame", "y", "x")
ATTRIBUTES: Final[dict[str, dict[str, Any]]] = {
    "image": {"long_name": "the file's physical pixel values"},
    "mask": {
        "flag_masks": [CATALOG_OBJECT, IMAGE_SOURCE, INVALID],
        "flag_meanings": "catalog_object image_source invalid",
    },
    "mean": {"long_name": "each pixel's mean in a block of video, whose maximum is the image"},
    "scatter": {"long_name": "each pixel's standard deviation in a block of video"},
    "peak_frame": {"long_name": "the number of the video frame in which each pixel had its maximum"},
    "time": {"long_name": "start of the exposure of row 0, UTC"},
}
_TEXTS: Final = ("source", "path", "band", "wcs", "header")
_NUMBERS: Final = ("hdu", "plane", "run", "camcol", "field")
LABELS: Final = ("frame_id", *_TEXTS, *_NUMBERS, "time", "record")  # the arrays along `frame` alone in a shard
_UNIX_EPOCH_MJD: Final = 40587
_LONGEST_DAYS: Final = 100_000  # from 1970: nanoseconds in 64 bits reach no further
OBJECTS_IN_CHUNK: Final = 1024  # rows of a catalogue
PACK: Final = "c.0.0.0"  # the file that holds all of a group's masks, or all of its objects
_GROUP_KEYS: Final = {"dtype", "codec", "mask_params", "keep", "dropped"}


def labels(frame_ids: Sequence[str], infos: Sequence[FrameInfo]) -> dict[str, NDArray[Any]]:
    """Return the coordinates of some frames, such as ``band`` and ``time``, each as an array along ``frame``."""
    columns = {"frame_id": np.array(frame_ids, object)}
    columns |= {name: np.array([printable(getattr(info, name)) for info in infos], object) for name in _TEXTS}
    columns |= {name: np.array([getattr(info, name) for info in infos], np.int64) for name in _NUMBERS}
    days = np.array([info.mjd_start for info in infos]) - _UNIX_EPOCH_MJD
    known = np.abs(days) < _LONGEST_DAYS
    time = np.round(np.where(known, days, 0) * 86_400_000).astype("datetime64[ms]")
    time[~known] = np.datetime64("NaT", "ms")
    return columns | {"time": time}


@dataclass(frozen=True, kw_only=True)
class FrameGroup:
    """The frames of one shape in one shard, which are one Zarr group."""

    store: Store
    path: Path  # its folder
    frames: int  # how many it has
    dtype: str  # one that holds the pixels of every frame exactly
    codec: str  # one of `CODECS`
    most_objects: int  # the length of the longest catalogue of a frame
    mask_params: MaskParams  # those that drew the stored masks


@dataclass(frozen=True, kw_only=True)
class StoredFrame:
    """A frame in a store. It holds the metadata and reads the arrays on demand, so it is cheap to send to a worker."""

    frame_id: str
    info: FrameInfo
    dtype: str  # of its own pixels, which the group may keep in a wider type
    objects: int  # the length of its catalogue
    shard: int
    group: FrameGroup
    index: int  # its position in the group
    frame_times_s: Sequence[float] = ()  # of a block of video

    def load(self, params: MaskParams | None = None) -> Frame:
        """Read the whole frame. Its mask is drawn again if `params` differ from those of the ingest."""
        (image, block), mask = self.read_pixels(), self.read_mask()
        frame = Frame(
            self.info, image, mask, self.pack_grid("objects").decode(self.read_chunks("objects")), block=block
        )
        if params is None or not self.needs_new_mask(params):
            return frame
        from lfda_stream.readers.object_masks import rebuild_mask

        return dataclasses.replace(frame, mask=rebuild_mask(frame, params))

    def needs_new_mask(self, params: MaskParams) -> bool:
        """Return whether these parameters may give another mask than the stored one."""
        return self.objects > 0 and params != self.group.mask_params

    def read_image(self, name: str = "image") -> NDArray[Any]:
        """Return the image, or the plane of a block that has this name, as `read_pixels` would."""
        return self._read_arrays([name])[0]

    def read_pixels(self) -> Pixels:
        """Return the image and any block, from the frame's original file if the store has dropped them."""
        image, *planes = self._read_arrays(self.array_names)
        return Pixels(image, VideoBlock(*planes, np.array(self.frame_times_s)) if planes else None)  # type: ignore[call-arg]

    def _read_arrays(self, names: Sequence[str]) -> list[NDArray[Any]]:
        """Return some of the arrays of `array_names`, from the store or else from the original file."""
        try:
            arrays = [chunks.read_image(self.pixel_path(name), self.pixel_grid(name)) for name in names]
            return [
                each.astype(LAYERS.get(name, self.dtype), copy=False) for name, each in zip(names, arrays, strict=True)
            ]
        except Damaged:
            if not self.is_dropped():
                raise
        try:
            return list(map(self.read_original().array, names))
        except InputError as error:
            message = f"The pixels of {self.frame_id} were dropped by --keep trails, and {error}"
            raise InputError(message, error.cause) from error

    def read_original(self) -> Pixels:
        """Return the pixels from the frame's original file, or from a copy of it that the store knows."""
        return originals.read_pixels(self.group.store, self.shard, self.info, self.frame_id)[1]

    def is_dropped(self) -> bool:
        """Return whether ``--keep trails`` has deleted the pixels."""
        return not self.pixel_path().exists() and self.index in dropped_indices(self.group)

    def read_mask(self) -> Mask:
        """Return the mask that was drawn at the ingest."""
        return self.pack_grid("mask").decode(self.read_chunks("mask"))

    @property
    def array_names(self) -> tuple[str, ...]:
        """The arrays that hold its pixels: ``image``, and the other planes of a block."""
        return ("image", *LAYERS) if self.info.is_block else ("image",)

    def pixel_path(self, name: str = "image") -> Path:
        """Return the one file that holds its part of an array of `array_names`."""
        return image_path(self.group.path, self.index, name)

    def pixel_grid(self, name: str) -> ChunkGrid:
        """Return how its part of an array of `array_names` is cut into chunks."""
        return pixel_grid(name, self.info.shape, self.group.dtype, self.group.codec)

    def pack_grid(self, name: str) -> ChunkGrid:
        """Return how this frame's part of the array `name`, ``mask`` or ``objects``, is cut into chunks."""
        return ChunkGrid.of_pixels(self.info.shape, np.uint8) if name == "mask" else objects_grid(self.objects)

    def pack_slots(self, name: str) -> int:
        """Return how many chunks each frame of the group has room for in the array `name`."""
        return (self.pack_grid(name) if name == "mask" else objects_grid(self.group.most_objects)).size

    def read_chunks(self, name: str) -> Iterator[bytes]:
        """Yield this frame's verified chunks of the array `name`, ``mask`` or ``objects``."""
        if count := self.pack_grid(name).size:
            slots = self.group.frames, self.pack_slots(name)
            yield from chunks.read_pack(self.group.path / name / PACK, slots, self.index, count)


def image_path(group: Path, index: int, name: str = "image") -> Path:
    """Return the file that holds the image, or another plane, of the frame at `index` of a group."""
    return group / name / f"c.{index}.0.0"


def pixel_grid(name: str, shape: tuple[int, int], dtype: Any, codec: str) -> ChunkGrid:
    """Return how an image of this type and codec is cut into chunks, or a block's other plane, which has its own."""
    return ChunkGrid.of_pixels(shape, dtype, codec) if name == "image" else ChunkGrid.of_pixels(shape, LAYERS[name])


def objects_grid(rows: int) -> ChunkGrid:
    """Return how a catalogue with this many rows is cut into chunks."""
    return ChunkGrid((rows, len(OBJECT_COLUMNS)), (OBJECTS_IN_CHUNK, len(OBJECT_COLUMNS)), np.dtype(np.float32))


def read_shard(store: Store, shard: int, *, headers: bool = True) -> list[StoredFrame]:
    """Return a shard's frames in the order of its files, or none if it is not ingested.

    No pixels are read. Without `headers`, each frame's ``info.header`` is empty, which is faster.
    """
    summary = store.summary(shard)
    groups = [store.shard_path(shard) / name for name in summary.groups] if summary else []
    ordered = dict(item for group in groups for item in _read_group(store, group, shard, headers))
    return [ordered[position] for position in sorted(ordered)]


def stored_ids(store: Store, shards: list[int]) -> set[str]:
    """Return the ids of the frames in some shards."""
    return {frame.frame_id for shard in shards for frame in read_shard(store, shard, headers=False)}


def readable_ids(store: Store, shards: Iterable[int]) -> set[str]:
    """Return the ids of the frames in those shards that are not damaged: a second copy is better than none."""
    frame_ids = set()
    for shard in shards:
        with contextlib.suppress(Damaged):
            frame_ids |= stored_ids(store, [shard])
    return frame_ids


def ids_in_folder(shard: Path) -> set[str]:
    """Return the ids in a shard's folder from the ``frame_id`` arrays alone, for when other files are damaged."""
    return {identity for pixels in shard.glob("*/image") for identity in _read_strings(pixels.with_name("frame_id"))}


def dropped_indices(group: FrameGroup) -> set[int]:
    """Return the indices of the frames whose pixels ``--keep trails`` has dropped.

    Format 1 noted only that it had dropped some, so all its frames are returned.
    """
    with documents.reading(group.store.path, group.path) as attributes:
        return set(attributes.get("dropped", range(group.frames))) if attributes.get("keep") == "trails" else set()


def _read_group(store: Store, path: Path, shard: int, headers: bool) -> list[tuple[int, StoredFrame]]:
    """Return the frames of the group in the folder `path`, each with its position in the shard."""
    records = [json.loads(record) for record in _read_strings(path / "record")]
    with documents.reading(store.path, path) as attributes:
        group = FrameGroup(
            store=store,
            path=path,
            frames=len(records),
            dtype=attributes["dtype"],
            codec=attributes["codec"],
            most_objects=max(record["objects"] for record in records),
            mask_params=MaskParams(**json.loads(attributes["mask_params"])),
        )
        widest = np.result_type(*{record["dtype"] for record in records}).name
        if group.dtype != widest or group.codec not in CODECS or not attributes.keys() <= _GROUP_KEYS:
            raise ValueError("no writer gave these attributes")  # those of format 1 have no checksum to say so
    all_cards = _read_strings(path / "header") if headers else [""] * len(records)
    frames, amendments = [], read_amendments(store)
    for index, (record, header) in enumerate(zip(records, all_cards, strict=True)):
        position = record.pop("position")
        info = FrameInfo(**schema.FRAME_INFO.decode(record.pop("info")), header=header)
        info = amended(record["frame_id"], info, amendments)
        frame = StoredFrame(**schema.STORED_FRAME.decode(record), info=info, shard=shard, group=group, index=index)
        frames.append((position, frame))
    return frames


def _read_strings(array: Path) -> list[str]:
    return list(numcodecs.VLenUTF8().decode(numcodecs.Zstd().decode(chunks.read_chunk(array / "c.0"))))
