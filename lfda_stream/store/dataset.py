"""All shards of a store as one xarray Dataset, whose pixels are read on demand."""

import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import file_name
from lfda_stream.core.video_block import LAYERS
from lfda_stream.instruments.sdss import Choice, Selection
from lfda_stream.store.repeats import FirstCopies
from lfda_stream.store.root import FORMAT, Store, StrPath
from lfda_stream.store.shard import ATTRIBUTES, PIXEL_DIMS, StoredFrame, labels, read_shard

_SELECTABLE = ("frame", "frame_id", "source", "band", "run", "camcol", "field")


def open_store(store: StrPath, *, shape: tuple[int, int] | None = None, run: Choice = None) -> xarray.Dataset:
    """Open the frames of all shards as one Dataset, whose pixels are read only when they are indexed.

    Parameters
    ----------
    store : path
        A store that `ingest_files` made.
    shape : (int, int), optional
        Rows and columns of the frames to open. Needed only if the store has frames of several shapes.
    run : int, list or str, optional
        Open only these SDSS runs. The labels of a whole survey would not fit in memory.

    Returns
    -------
    xarray.Dataset
        ``image`` and ``mask`` along ``(frame, y, x)``. ``sel`` works on ``frame_id``, ``source``, ``band``, ``run``,
        ``camcol`` and ``field``, alone or together, and keeps the ``frame`` axis unless it is given one ``frame_id``.
        Blocks of video also have ``mean``, ``scatter`` and ``peak_frame``, and their ``image`` is the maximum.
        These labels are the index of ``to_dataframe()``; ``reset_index()`` makes them columns.
        Reading a missing or damaged chunk raises an `InputError`.

    Raises
    ------
    InputError
        If there is no store, it holds no such frames, or it holds several shapes and `shape` picks none of them.

    Examples
    --------
    >>> import lfda_stream as lfda
    >>> sky = lfda.open_store("sky.zarr")
    >>> sky.image.shape
    (2, 128, 512)
    >>> sky.sel(band="r", field=11).image[0].values.shape
    (128, 512)
    """
    opened, selection = Store.open(store), Selection.parse(run=run)
    unique: dict[str, StoredFrame] = {}
    first = FirstCopies()
    for shard in opened.shards():
        if run is None or any(selection.takes(file_name(path)) for path in opened.plan(shard).paths):
            for frame in read_shard(opened, shard):
                if selection.takes(frame.info.source) and first.passes(frame.frame_id, shard, frame.info):
                    unique.setdefault(frame.frame_id, frame)
    if not unique:
        which = "frames yet" if run is None else f"frames of run {run}"
        remedy = opened.absent() or "`lfda-stream status` and `frames` tell what it does hold"
        raise InputError(f"{opened.path} holds no {which}. {remedy}.")
    if opened.has_gaps():
        warnings.warn(f"Some frames are missing: {opened.absent()}.", stacklevel=2)
    frames = _frames_of_shape(list(unique.values()), shape, opened)
    dtype = np.result_type(*{frame.dtype for frame in frames})
    stacks = {
        "image": _FrameStack(frames, StoredFrame.read_image, dtype),
        "mask": _FrameStack(frames, StoredFrame.read_mask, np.dtype(np.uint8)),
    }
    if all(frame.info.is_block for frame in frames):
        for name, own_type in LAYERS.items():
            stacks[name] = _FrameStack(frames, partial(StoredFrame.read_image, name=name), np.dtype(own_type))
    columns = labels([frame.frame_id for frame in frames], [frame.info for frame in frames])
    columns["shard"] = np.array([frame.shard for frame in frames])
    columns["frame"] = np.arange(len(frames))
    dataset = xarray.Dataset(
        {name: (PIXEL_DIMS, indexing.LazilyIndexedArray(stack), ATTRIBUTES[name]) for name, stack in stacks.items()},
        {name: ("frame", column, ATTRIBUTES.get(name)) for name, column in columns.items()},
        {"store": str(opened.path), "lfda_stream_format": FORMAT},
    )
    return dataset.drop_indexes("frame").set_xindex(_SELECTABLE, FrameIndex)


def _frames_of_shape(frames: list[StoredFrame], shape: tuple[int, int] | None, store: Store) -> list[StoredFrame]:
    """Return the frames of one shape. Without `shape`, all must have the same."""
    shapes = Counter(frame.info.shape for frame in frames)
    if shape is None and len(shapes) == 1:
        return frames
    if shape is None or tuple(shape) not in shapes:
        choices = ", ".join(f"{count} of shape={known}" for known, count in shapes.most_common())
        raise InputError(f"Choose one shape of frame with open_store(..., shape=...): {store.path} holds {choices}.")
    return [frame for frame in frames if frame.info.shape == tuple(shape)]


class _FrameStack(BackendArray):
    """The images or masks of frames as one three-dimensional array, which reads a frame when it is indexed."""

    def __init__(self, frames: list[StoredFrame], read: Callable[[StoredFrame], Any], dtype: np.dtype[Any]) -> None:
        self._frames, self._read = frames, read
        self.shape, self.dtype = (len(frames), *frames[0].info.shape), dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read_pixels)

    def _read_pixels(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """Return the pixels that an index along (frame, y, x) selects, reading one frame at a time."""
        chosen, rows, columns = key
        indices = np.arange(self.shape[0])[chosen]
        cut_shape = np.broadcast_to(0, self.shape[1:])[rows][..., columns].shape
        stack = np.empty((indices.size, *cut_shape), self.dtype)
        for place, index in enumerate(indices.flat):
            stack[place] = self._read(self._frames[index])[rows][..., columns]
        return stack.reshape(indices.shape + cut_shape)


class FrameIndex(xarray.Index):
    """An index that selects frames by several labels at once, which xarray's own cannot do along one dimension."""

    def __init__(self, columns: dict[Any, NDArray[Any]]) -> None:
        self._columns = columns

    @classmethod
    def from_variables(cls, variables: Any, *, options: Any) -> "FrameIndex":
        """Return the index of these coordinates."""
        return cls({name: variable.values for name, variable in variables.items()})

    @classmethod
    def concat(cls, indexes: Any, dim: Any, positions: Any = None) -> "FrameIndex":
        """Return the index of several selections that are joined along ``frame``."""
        order = slice(None) if positions is None else np.argsort(np.concatenate(positions))
        return cls({name: np.concatenate([one._columns[name] for one in indexes])[order] for name in _SELECTABLE})

    def create_variables(self, variables: Any = None) -> dict[Any, xarray.Variable]:
        """Return the labels as coordinates."""
        return {name: xarray.Variable("frame", column) for name, column in self._columns.items()}

    def to_pandas_index(self) -> pandas.Index:
        """Return the labels as the index of a DataFrame."""
        return pandas.MultiIndex.from_frame(pandas.DataFrame(self._columns).drop(columns="frame"))

    def isel(self, indexers: Any) -> "FrameIndex | None":
        """Return the index of the frames at some positions, or None if the ``frame`` axis does not remain."""
        chosen = indexers["frame"]
        is_along_frames = getattr(chosen, "dims", ("frame",)) == ("frame",)
        if not (isinstance(chosen, slice) or (is_along_frames and np.ndim(chosen) == 1)):
            return None
        return FrameIndex({name: column[chosen] for name, column in self._columns.items()})

    def sel(self, labels: dict[Any, Any], **options: Any) -> indexing.IndexSelResult:
        """Return the positions of the frames that match all labels. One ``frame`` or ``frame_id`` drops the axis."""
        matches = [_matches(self._columns[name], wanted) for name, wanted in labels.items()]
        chosen = np.flatnonzero(np.logical_and.reduce(matches))
        if not chosen.size:
            raise KeyError(f"no frame has {labels}")
        just_one = any(np.isscalar(labels.get(name)) for name in ("frame", "frame_id"))
        return indexing.IndexSelResult({"frame": chosen[0] if just_one else chosen})

    def join(self, other: "FrameIndex", how: Any = "inner") -> "FrameIndex":
        """Raise a `ValueError` that says how to combine selections of different frames."""
        raise ValueError(
            "These selections hold different frames, which cannot be aligned. "
            "Combine single frames, such as a[0] - b[0], or plain arrays, such as a - b.values."
        )

    def equals(self, other: xarray.Index, *, exclude: Any = None) -> bool:
        """Return whether two selections hold the same frames in the same order."""
        return isinstance(other, FrameIndex) and np.array_equal(self._columns["frame_id"], other._columns["frame_id"])


def _matches(column: NDArray[Any], wanted: Any) -> NDArray[Any]:
    """Return which labels of a column equal a value, are in a list, or lie within a slice."""
    if not isinstance(wanted, slice):
        return np.isin(column, wanted)
    low = column.min() if wanted.start is None else wanted.start
    high = column.max() if wanted.stop is None else wanted.stop
    return (low <= column) & (column <= high)  # both ends belong to a slice of labels, as everywhere in xarray
