"""Reading the frames of a finished shard."""

import dataclasses
import hashlib
import json
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import numcodecs
import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.arrays import Mask
from lfda_stream.core.errors import InputError
from lfda_stream.core.failures import printable
from lfda_stream.core.frame import OBJECT_COLUMNS, Frame, FrameInfo, Objects
from lfda_stream.core.params.mask_params import MaskParams
from lfda_stream.readers.fits_stream import plain_name
from lfda_stream.store import chunks
from lfda_stream.store.chunks import Grid
from lfda_stream.store.root import METADATA, Store, read_attributes

OBJECTS_IN_CHUNK: Final = 1024
PACK: Final = "c.0.0.0"


@dataclass(frozen=True, kw_only=True)
class Group:
    """The frames of one shape in one shard."""

    path: Path
    frames: int
    dtype: str  # one that holds the pixels of every frame exactly
    codec: str
    most_objects: int
    mask_params: MaskParams  # those that drew the stored masks


@dataclass(frozen=True, kw_only=True)
class StoredFrame:
    """A frame in a store: its facts, and the way to its arrays. Cheap to send to a worker."""

    frame_id: str
    info: FrameInfo
    dtype: str
    objects: int
    shard: int
    group: Group
    index: int

    def load(self, params: MaskParams | None = None) -> Frame:
        """The frame, with the mask that `params` give (by default the stored one)."""
        frame = Frame(self.info, self.read_image(), self.read_mask(), self._read_objects())
        if params is None or not self.needs_new_mask(params):
            return frame
        from lfda_stream.readers.object_masks import rebuild_mask

        return dataclasses.replace(frame, mask=rebuild_mask(frame, params))

    def needs_new_mask(self, params: MaskParams) -> bool:
        """Whether these parameters may give another mask than the stored one."""
        return self.objects > 0 and params != self.group.mask_params

    def read_image(self) -> NDArray[Any]:
        """The pixels, from the frame's FITS file if the store has dropped them."""
        grid = Grid.of_pixels(self.info.shape, self.group.dtype, self.group.codec)
        try:
            return chunks.read_image(self.image_path, grid).astype(self.dtype, copy=False)
        except InputError:
            if self.image_path.exists() or not _is_thinned(self.group.path):
                raise
        return self._read_original()

    def read_mask(self) -> Mask:
        """The mask of the ingest."""
        grid = Grid.of_pixels(self.info.shape, np.uint8)
        return self._unpack("mask", grid, grid.size)

    @property
    def image_path(self) -> Path:
        """The one file that holds the pixels."""
        return image_path(self.group.path, self.index)

    def _read_objects(self) -> Objects:
        if not self.objects:
            return np.empty((0, len(OBJECT_COLUMNS)), np.float32)
        return self._unpack("objects", objects_grid(self.objects), objects_grid(self.group.most_objects).size)

    def _unpack(self, name: str, grid: Grid, slots: int) -> NDArray[Any]:
        pack = self.group.path / name / PACK
        return grid.decode(chunks.read_pack(pack, (self.group.frames, slots), self.index, grid.size))

    def _read_original(self) -> NDArray[Any]:
        from lfda_stream.readers.frames import read_image

        dropped = f"The pixels of {self.frame_id} were dropped by --keep trails, and"
        try:
            image = read_image(self.info.path, self.info.hdu, self.info.plane)
        except InputError as error:
            raise InputError(f"{dropped} its file is gone: {error}", "pixels gone") from error
        if frame_id(self.info, image) != self.frame_id:
            raise InputError(f"{dropped} {self.info.path} has changed since. Put the old file back.", "pixels gone")
        return image


def frame_id(info: FrameInfo, image: NDArray[Any]) -> str:
    """A name made of the frame's content and its file's name: the same in every store, wherever the file lies."""
    name = printable(plain_name(info.source))
    content = json.dumps([name, info.hdu, info.plane, info.header, zlib.crc32(np.ravel(image).data)])
    return f"{id_stem(name)}_{hashlib.blake2b(content.encode(), digest_size=6).hexdigest()}"


def id_stem(file_name: str) -> str:
    """How the ids of a file's frames begin. It is safe in file names, pages, scripts and spreadsheets."""
    stem = printable(plain_name(file_name)).rsplit(".", 1)[0]
    return re.sub(r"[^A-Za-z0-9.-]+", "_", stem).strip("_.-")[:100] or "frame"


def image_path(group: Path, index: int) -> Path:
    """The file that holds the pixels of a group's frame."""
    return group / "image" / f"c.{index}.0.0"


def objects_grid(rows: int) -> Grid:
    """The chunks of a frame's catalogue."""
    return Grid((rows, len(OBJECT_COLUMNS)), (OBJECTS_IN_CHUNK, len(OBJECT_COLUMNS)), np.dtype(np.float32))


def read_shard(store: Store, shard: int, *, headers: bool = True) -> list[StoredFrame]:
    """The frames of a shard, in the order of its files; none if it is not ingested. No pixels are read."""
    summary = store.summary(shard)
    groups = [store.shard_path(shard) / name for name in summary.groups] if summary else []
    ordered = dict(item for group in groups for item in _read_group(group, shard, headers))
    return [ordered[position] for position in sorted(ordered)]


def stored_ids(store: Store, shards: list[int]) -> set[str]:
    """The ids of the frames in these shards."""
    return {frame.frame_id for shard in shards for frame in read_shard(store, shard, headers=False)}


def drop_pixels(store: Store, frames: list[StoredFrame]) -> None:
    """Remove the pixels of these frames. Their groups say so first, which tells a dropped chunk from a lost one."""
    for group in {frame.group.path for frame in frames}:
        store.write_attributes(group, _group_attributes(group) | {"keep": "trails"})
    for frame in frames:
        frame.image_path.unlink(missing_ok=True)


def _read_group(path: Path, shard: int, headers: bool) -> list[tuple[int, StoredFrame]]:
    records = [json.loads(record) for record in _read_strings(path / "record")]
    attributes = _group_attributes(path)
    group = Group(
        path=path,
        frames=len(records),
        dtype=attributes["dtype"],
        codec=attributes["codec"],
        most_objects=max(record["objects"] for record in records),
        mask_params=MaskParams(**json.loads(attributes["mask_params"])),
    )
    all_cards = _read_strings(path / "header") if headers else [""] * len(records)
    frames = []
    for index, (record, header) in enumerate(zip(records, all_cards, strict=True)):
        position, info = record.pop("position"), FrameInfo(**record.pop("info"), header=header)
        frames.append((position, StoredFrame(**record, info=info, shard=shard, group=group, index=index)))
    return frames


def _read_strings(array: Path) -> list[str]:
    return list(numcodecs.VLenUTF8().decode(numcodecs.Zstd().decode(chunks.read_chunk(array / "c.0"))))


def _group_attributes(group: Path) -> dict[str, Any]:
    try:
        return read_attributes(group)
    except (OSError, ValueError, KeyError) as error:
        raise chunks.damaged(group / METADATA, "is missing or unreadable") from error


def _is_thinned(group: Path) -> bool:
    return _group_attributes(group).get("keep") == "trails"
