"""Building a shard: workers stage each frame's pixels, and one writer puts them in order."""

import dataclasses
import hashlib
import json
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core import atomic
from lfda_stream.core.frame import OBJECT_COLUMNS, Frame, FrameInfo
from lfda_stream.store import chunks, documents, schema
from lfda_stream.store.backup import write_spare
from lfda_stream.store.chunks import Grid, Pack
from lfda_stream.store.frame_ids import frame_id
from lfda_stream.store.root import ShardPlan, ShardSummary, Store
from lfda_stream.store.shard import ATTRIBUTES, PACK, PIXEL_DIMS, image_path, labels, objects_grid

_CHECKSUM: Any = {"name": "crc32c"}
_ZSTD: Any = {"name": "zstd", "configuration": {"level": 3, "checksum": False}}
_KEYS: Any = {"name": "default", "separator": "."}  # a separator of "/" would cost two folders a frame
_TIME_ATTRIBUTES = {"units": "milliseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


@dataclass(frozen=True)
class StagedFrame:
    """What a worker hands back. The pixels are on disk; the mask and the objects are small once compressed."""

    frame_id: str
    info: FrameInfo
    dtype: str
    objects: int
    image_file: Path
    mask_chunks: list[bytes]
    object_chunks: list[bytes]


def stage_frame(frame: Frame, inbox: Path, codec: str) -> StagedFrame:
    """Compress a frame, and leave its pixels in a `ShardWriter`'s inbox."""
    shape, dtype, objects = frame.info.shape, frame.image.dtype, len(frame.objects)
    image_file = atomic.scratch_path(inbox, "image")
    chunks.write_image(image_file, Grid.of_pixels(shape, dtype, codec), frame.image, frame.calibration)
    mask_chunks = list(Grid.of_pixels(shape, np.uint8).encode(frame.mask))
    object_chunks = list(objects_grid(objects).encode(frame.objects))
    identity = frame_id(frame.info, frame.image)
    return StagedFrame(identity, frame.info, dtype.name, objects, image_file, mask_chunks, object_chunks)


class ShardWriter:
    """Collects staged frames in the folder `stage`, and renames it into place when it is whole."""

    def __init__(self, store: Store, shard: int, plan: ShardPlan, stage: Path) -> None:
        self.store, self._shard, self.plan, self._stage = store, shard, plan, stage
        self._groups: dict[str, _GroupWriter] = {}
        self.ids: list[str] = []
        self._times: list[float] = []
        self.inbox = stage / "inbox"
        self.inbox.mkdir()

    def add(self, frame: StagedFrame) -> None:
        """Make `frame` the next one of its shape."""
        name = "{}x{}".format(*frame.info.shape)
        if name in self._groups and not self._groups[name].can_hold(frame.dtype):
            name += f"-{frame.dtype}"
        if name not in self._groups:
            self._groups[name] = _GroupWriter(self._stage / name, self.plan)
        self._groups[name].add(frame, position=len(self.ids))
        self.ids.append(frame.frame_id)
        self._times += [time for time in frame.info.window(0, frame.info.height - 1) if math.isfinite(time)]

    def finish(self, summary: ShardSummary) -> None:
        """Write all that is left to write, and complete `summary`."""
        for group in self._groups.values():
            self.store.write_attributes(group.path, group.finish())
        content = json.dumps([self.ids, summary.masks, [group.objects for group in self._groups.values()]])
        summary.stamp = hashlib.blake2b(content.encode(), digest_size=8).hexdigest()
        summary.groups = {name: len(group.objects) for name, group in self._groups.items()}
        summary.mjd_range = [min(self._times), max(self._times)] if self._times else []
        summary.has_spare = True
        self.store.write_attributes(self._stage, summary.encode())
        self.plan = dataclasses.replace(self.plan, stamp=summary.stamp)
        write_spare(self._stage, documents.encode(self.plan.encode()))
        for unused in self.inbox.iterdir():  # this also fails if the stage was swept away and zarr made it anew
            unused.unlink()
        self.inbox.rmdir()

    def publish(self) -> None:
        """Put the finished shard in its place. If another writer was first, its shard stands."""
        if atomic.publish(self._stage, self.store.shard_path(self._shard)):
            self.store.replace_plan(self._shard, self.plan)


class _GroupWriter:
    def __init__(self, path: Path, plan: ShardPlan) -> None:
        self.path, self._plan = path, plan
        self.objects: list[int] = []
        self._dtypes: set[str] = set()
        self._frames: list[tuple[int, StagedFrame]] = []
        self._masks, self._catalogs = Pack(path / "mask" / PACK), Pack(path / "objects" / PACK)
        for folder in (path, path / "image", path / "mask", path / "objects"):
            folder.mkdir()

    def can_hold(self, dtype: str) -> bool:
        """Whether one type holds these pixels and the others exactly: no float holds every 64-bit integer."""
        dtypes = self._dtypes | {dtype}
        return np.result_type(*dtypes).kind != "f" or dtypes.isdisjoint({"int64", "uint64"})

    def add(self, frame: StagedFrame, position: int) -> None:
        frame.image_file.rename(image_path(self.path, len(self._frames)))
        self._masks.append(frame.mask_chunks)
        self._catalogs.append(frame.object_chunks)
        self.objects.append(frame.objects)
        self._dtypes.add(frame.dtype)
        self._frames.append((position, dataclasses.replace(frame, mask_chunks=[], object_chunks=[])))

    def finish(self) -> dict[str, Any]:
        """Write the arrays' metadata and the labels, and give the group's attributes."""
        frames = [frame for _, frame in self._frames]
        shape, count = frames[0].info.shape, len(frames)
        grid = Grid.of_pixels(shape, np.result_type(*self._dtypes), self._plan.codec)
        self._widen_images(grid)
        columns = labels([frame.frame_id for frame in frames], [frame.info for frame in frames])
        columns["record"] = np.array([_record(*item) for item in self._frames], object)
        for name, column in columns.items():
            _write_label(self.path / name, column)
        coordinates = {"coordinates": " ".join(columns)}
        self._declare("image", grid, PIXEL_DIMS, ATTRIBUTES["image"] | coordinates, 1 if grid.size > 1 else None)
        self._masks.finish()
        self._declare("mask", Grid.of_pixels(shape, np.uint8), PIXEL_DIMS, ATTRIBUTES["mask"] | coordinates, count)
        if any(self.objects):
            self._catalogs.finish()
            dims, attributes = ("frame", "object", "column"), {"columns": " ".join(OBJECT_COLUMNS)}
            self._declare("objects", objects_grid(max(self.objects)), dims, attributes, count)
        else:
            self._catalogs.path.unlink()
            self._catalogs.path.parent.rmdir()
        return {
            "dtype": grid.dtype.name,
            "codec": grid.codec,
            "mask_params": json.dumps(dataclasses.asdict(self._plan.mask)),
        }

    def _widen_images(self, grid: Grid) -> None:
        for index, (_, frame) in enumerate(self._frames):
            if frame.dtype != grid.dtype.name:
                path = image_path(self.path, index)
                image = chunks.read_image(path, Grid.of_pixels(grid.shape, frame.dtype, self._plan.codec))
                path.unlink()  # it may be a link to the open shard's
                chunks.write_image(path, grid, image)

    def _declare(
        self, name: str, grid: Grid, dims: tuple[str, ...], attributes: dict[str, Any], frames_in_pack: int | None
    ) -> None:
        """Write the metadata of an array whose chunks are in place already."""
        import zarr

        padded = [count * side for count, side in zip(grid.counts, grid.chunk, strict=True)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numcodecs codecs are not in the Zarr")  # the user chose pcodec
            zarr.create_array(
                self.path / name,
                shape=(len(self._frames), *grid.shape),
                dtype=grid.dtype,
                chunks=(1, *grid.chunk),
                shards=(frames_in_pack, *padded) if frames_in_pack else None,
                fill_value=grid.fill,
                dimension_names=dims,
                attributes=attributes,
                chunk_key_encoding=_KEYS,
                **_codecs(grid),
            )


def _codecs(grid: Grid) -> dict[str, Any]:
    """What `Grid.encode` does, in Zarr's words."""
    if grid.codec == "compact":
        from lfda_stream.store.compact_zarr import CompactCodec

        return {"serializer": CompactCodec(), "compressors": [_CHECKSUM]}
    if grid.codec == "pcodec":
        return {"serializer": {"name": "numcodecs.pcodec", "configuration": {}}, "compressors": [_CHECKSUM]}
    blosc = {"cname": "zstd", "clevel": 1, "shuffle": "bitshuffle"}
    blosc |= {"typesize": grid.dtype.itemsize, "blocksize": chunks.BLOSC_BLOCK}
    return {"compressors": [{"name": "blosc", "configuration": blosc}, _CHECKSUM]}


def _record(position: int, frame: StagedFrame) -> str:
    """All that `read_shard` needs of a frame but its header, so that it reads two arrays and not thirty."""
    info = schema.FRAME_INFO.encode(frame.info)
    del info["header"]
    return json.dumps(schema.STORED_FRAME.encode(frame) | {"position": position, "info": info})


def _write_label(path: Path, column: NDArray[Any]) -> None:
    import zarr

    attributes = ATTRIBUTES.get(path.name, {})
    if column.dtype.kind == "M":
        column, attributes = column.astype(np.int64), attributes | _TIME_ATTRIBUTES  # NaT is what xarray takes as such
    array = zarr.create_array(
        path,
        shape=column.shape,
        chunks=column.shape,
        dtype=str if column.dtype == object else column.dtype,
        compressors=[_ZSTD, _CHECKSUM],
        dimension_names=["frame"],
        attributes=attributes,
        chunk_key_encoding=_KEYS,
        config={"write_empty_chunks": True},
    )
    array[:] = column
