"""Writing a shard: workers compress (stage) each frame, and one writer puts the staged frames in order."""

import dataclasses
import hashlib
import json
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core import atomic
from lfda_stream.core.frame import OBJECT_COLUMNS, Frame, FrameInfo
from lfda_stream.core.video_block import LAYERS, Pixels
from lfda_stream.store import amendments, chunks, documents, schema
from lfda_stream.store.backup import write_backup
from lfda_stream.store.chunks import ChunkGrid, PackWriter
from lfda_stream.store.frame_ids import frame_id
from lfda_stream.store.root import ShardPlan, ShardSummary, Store
from lfda_stream.store.shard import ATTRIBUTES, PACK, PIXEL_DIMS, image_path, labels, objects_grid, pixel_grid

_CHECKSUM: Any = {"name": "crc32c"}
_ZSTD: Any = {"name": "zstd", "configuration": {"level": 3, "checksum": False}}
_KEYS: Any = {"name": "default", "separator": "."}  # a separator of "/" would cost two folders a frame
_TIME_ATTRIBUTES = {"units": "milliseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


@dataclass(frozen=True)
class StagedFrame:
    """A compressed frame that waits for its place in a shard.

    Its pixels are in a file, and a block's other planes in files beside that. Its mask and catalogue are small once
    compressed, and so are held in memory.
    """

    frame_id: str
    info: FrameInfo
    dtype: str  # of its pixels
    objects: int  # the length of its catalogue
    image_file: Path
    mask_chunks: list[bytes]
    object_chunks: list[bytes]
    frame_times_s: Sequence[float] = ()  # of a block of video

    @property
    def files(self) -> dict[str, Path]:
        """The file of its image and that of each other plane of a block, by the name of their array."""
        others = {name: self.image_file.with_name(f"{self.image_file.name}.{name}") for name in LAYERS}
        return {"image": self.image_file} | (others if self.info.is_block else {})

    def moved(self, image_file: Path, how: Callable[[Path, Path], object] = Path.replace) -> "StagedFrame":
        """Return this frame with its files in another place, to which `how` moves or copies each."""
        moved = dataclasses.replace(self, image_file=image_file)
        for old, new in zip(self.files.values(), moved.files.values(), strict=True):
            how(old, new)
        return moved

    def discard(self) -> None:
        """Delete its files, unless they have been moved."""
        for path in self.files.values():
            path.unlink(missing_ok=True)


def stage_frame(frame: Frame, inbox: Path, codec: str) -> StagedFrame:
    """Compress a frame, and leave its pixels in a file in `inbox`, from where a `ShardWriter` will move them."""
    shape, dtype, objects = frame.info.shape, frame.image.dtype, len(frame.objects)
    image_file = atomic.scratch_path(inbox, "image")
    mask_chunks = list(ChunkGrid.of_pixels(shape, np.uint8).encode(frame.mask))
    object_chunks = list(objects_grid(objects).encode(frame.objects))
    times = frame.block.frame_times_s.tolist() if frame.block else ()
    staged = StagedFrame(
        frame_id(frame.info), frame.info, dtype.name, objects, image_file, mask_chunks, object_chunks, times
    )
    for name, path in staged.files.items():
        pixels = Pixels(frame.image, frame.block).array(name)
        chunks.write_image(path, pixel_grid(name, shape, dtype, codec), pixels, frame.calibration)
    return staged


class ShardWriter:
    """A writer that collects staged frames in the private folder `stage`, which then becomes the shard."""

    def __init__(self, store: Store, shard: int, plan: ShardPlan, stage: Path) -> None:
        self.store, self.shard, self.plan, self._stage = store, shard, plan, stage
        self._groups: dict[str, _GroupWriter] = {}
        self.ids: list[str] = []
        self._times: list[float] = []
        self.inbox = stage / "inbox"
        self.inbox.mkdir()

    def add(self, frame: StagedFrame) -> None:
        """Append a frame to the group of its shape. Blocks of video have groups of their own."""
        name = "{}x{}".format(*frame.info.shape) + ("-video" if frame.info.is_block else "")
        if name in self._groups and not self._groups[name].can_hold(frame.dtype):
            name += f"-{frame.dtype}"
        if name not in self._groups:
            self._groups[name] = _GroupWriter(self._stage / name, self.plan)
        self._groups[name].add(frame, position=len(self.ids))
        self.ids.append(frame.frame_id)
        self._times += [time for time in frame.info.window(0, frame.info.height - 1) if math.isfinite(time)]

    def finish(self, summary: ShardSummary) -> None:
        """Write the labels, the metadata and the backup, and fill in the rest of `summary`. A given stamp stays."""
        for group in self._groups.values():
            self.store.write_attributes(group.path, group.finish())
        content = json.dumps([self.ids, summary.masks, [group.objects for group in self._groups.values()]])
        summary.stamp = summary.stamp or hashlib.blake2b(content.encode(), digest_size=8).hexdigest()
        summary.groups = {name: len(group.objects) for name, group in self._groups.items()}
        summary.mjd_range = [min(self._times), max(self._times)] if self._times else []
        summary.has_backup = True
        if summary.amendments:
            amendments.mark(self.store, self.shard)
        self.store.write_attributes(self._stage, summary.encode())
        self.plan = dataclasses.replace(self.plan, stamp=summary.stamp)
        write_backup(self._stage, documents.encode(self.plan.encode()))
        for unused in self.inbox.iterdir():  # this also fails if the stage was swept away and zarr made it anew
            unused.unlink()
        self.inbox.rmdir()

    def publish(self) -> None:
        """Rename the finished shard into its place. If another writer was first, its shard stays."""
        if atomic.publish(self._stage, self.store.shard_path(self.shard)):
            self.store.replace_plan(self.shard, self.plan)


class _GroupWriter:
    """A writer of one `FrameGroup`."""

    def __init__(self, path: Path, plan: ShardPlan) -> None:
        self.path, self._plan = path, plan
        self.objects: list[int] = []
        self._dtypes: set[str] = set()
        self._frames: list[tuple[int, StagedFrame]] = []
        self._masks, self._catalogs = PackWriter(path / "mask" / PACK), PackWriter(path / "objects" / PACK)
        for folder in (path, path / "image", path / "mask", path / "objects"):
            folder.mkdir()

    def can_hold(self, dtype: str) -> bool:
        """Return whether one type holds these pixels and the group's exactly. No float holds every int64."""
        dtypes = self._dtypes | {dtype}
        return np.result_type(*dtypes).kind != "f" or dtypes.isdisjoint({"int64", "uint64"})

    def add(self, frame: StagedFrame, position: int) -> None:
        """Append a frame, whose `position` counts the frames of the whole shard."""
        for name, path in frame.files.items():
            (self.path / name).mkdir(exist_ok=True)
            path.rename(image_path(self.path, len(self._frames), name))
        self._masks.append(frame.mask_chunks)
        self._catalogs.append(frame.object_chunks)
        self.objects.append(frame.objects)
        self._dtypes.add(frame.dtype)
        self._frames.append((position, dataclasses.replace(frame, mask_chunks=[], object_chunks=[])))

    def finish(self) -> dict[str, Any]:
        """Write the labels and the arrays' metadata, and return the group's attributes."""
        frames = [frame for _, frame in self._frames]
        shape, count = frames[0].info.shape, len(frames)
        grid = ChunkGrid.of_pixels(shape, np.result_type(*self._dtypes), self._plan.codec)
        self._widen_images(grid)
        columns = labels([frame.frame_id for frame in frames], [frame.info for frame in frames])
        columns["record"] = np.array([_record(*item) for item in self._frames], object)
        for name, column in columns.items():
            _write_label(self.path / name, column)
        coordinates = {"coordinates": " ".join(columns)}
        for name in frames[0].files:
            own_grid = pixel_grid(name, shape, grid.dtype, self._plan.codec)
            self._write_metadata(
                name, own_grid, PIXEL_DIMS, ATTRIBUTES[name] | coordinates, 1 if grid.size > 1 else None
            )
        self._masks.finish()
        self._write_metadata(
            "mask", ChunkGrid.of_pixels(shape, np.uint8), PIXEL_DIMS, ATTRIBUTES["mask"] | coordinates, count
        )
        if any(self.objects):
            self._catalogs.finish()
            dims, attributes = ("frame", "object", "column"), {"columns": " ".join(OBJECT_COLUMNS)}
            self._write_metadata("objects", objects_grid(max(self.objects)), dims, attributes, count)
        else:
            self._catalogs.path.unlink()
            self._catalogs.path.parent.rmdir()
        return {
            "dtype": grid.dtype.name,
            "codec": grid.codec,
            "mask_params": json.dumps(dataclasses.asdict(self._plan.mask)),
        }

    def _widen_images(self, grid: ChunkGrid) -> None:
        """Rewrite the pixels of each frame whose type is narrower than the group's."""
        for index, (_, frame) in enumerate(self._frames):
            if frame.dtype != grid.dtype.name:
                path = image_path(self.path, index)
                image = chunks.read_image(path, ChunkGrid.of_pixels(grid.shape, frame.dtype, self._plan.codec))
                path.unlink()  # it may be a link to the open shard's
                chunks.write_image(path, grid, image)

    def _write_metadata(
        self, name: str, grid: ChunkGrid, dims: tuple[str, ...], attributes: dict[str, Any], frames_in_pack: int | None
    ) -> None:
        """Write the Zarr metadata of an array whose chunks are in place already.

        `frames_in_pack` is the number of frames in each pack, or None if each chunk is a file.
        """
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


def _codecs(grid: ChunkGrid) -> dict[str, Any]:
    """Return the arguments that tell zarr how `ChunkGrid.encode` compresses."""
    if grid.codec == "compact":
        from lfda_stream.store.compact_zarr import CompactCodec

        return {"serializer": CompactCodec(), "compressors": [_CHECKSUM]}
    if grid.codec == "pcodec":
        return {"serializer": {"name": "numcodecs.pcodec", "configuration": {}}, "compressors": [_CHECKSUM]}
    blosc = {"cname": "zstd", "clevel": 1, "shuffle": "bitshuffle"}
    blosc |= {"typesize": grid.dtype.itemsize, "blocksize": chunks.BLOSC_BLOCK}
    return {"compressors": [{"name": "blosc", "configuration": blosc}, _CHECKSUM]}


def _record(position: int, frame: StagedFrame) -> str:
    """Return the JSON of all a frame's metadata but its header, so that `read_shard` reads two arrays and not all."""
    info = schema.FRAME_INFO.encode(frame.info)
    del info["header"]
    return json.dumps(schema.STORED_FRAME.encode(frame) | {"position": position, "info": info})


def _write_label(path: Path, column: NDArray[Any]) -> None:
    """Write one coordinate along ``frame`` as a Zarr array of one chunk."""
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
