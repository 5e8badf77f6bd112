"""All shards as one lazy xarray Dataset."""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import file_name
from lfda_stream.instruments.sdss import Choice, Selection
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
        These labels are the index of ``to_dataframe()``; ``reset_index()`` makes them columns.
        Reading a missing or damaged chunk raises an `InputError`.

    Examples
    --------
    >>> sky = open_store("sky.zarr")
    >>> sky.sel(run=94, band="r").image[0].plot()
    """
    opened, selection = Store.open(store), Selection.parse(run=run)
    unique: dict[str, StoredFrame] = {}
    for shard in opened.shards():
        if run is None or any(selection.takes(file_name(path)) for path in opened.plan(shard).paths):
            for frame in read_shard(opened, shard):
                if selection.takes(frame.info.source):
                    unique.setdefault(frame.frame_id, frame)
    if not unique:
        which = "frames yet" if run is None else f"frames of run {run}"
        remedy = opened.absent() or "`lfda-stream status` and `frames` tell what it does hold"
        raise InputError(f"{opened.path} holds no {which}. {remedy}.")
    if opened.has_gaps():
        warnings.warn(f"Some frames are missing: {opened.absent()}.", stacklevel=2)
    frames = _of_shape(list(unique.values()), shape, opened)
    dtype = np.result_type(*{frame.dtype for frame in frames})
    stacks = {
        "image": _FrameStack(frames, StoredFrame.read_image, dtype),
        "mask": _FrameStack(frames, StoredFrame.read_mask, np.dtype(np.uint8)),
    }
    columns = labels([frame.frame_id for frame in frames], [frame.info for frame in frames])
    columns["shard"] = np.array([frame.shard for frame in frames])
    columns["frame"] = np.arange(len(frames))
    dataset = xarray.Dataset(
        {name: (PIXEL_DIMS, indexing.LazilyIndexedArray(stack), ATTRIBUTES[name]) for name, stack in stacks.items()},
        {name: ("frame", column, ATTRIBUTES.get(name)) for name, column in columns.items()},
        {"store": str(opened.path), "lfda_stream_format": FORMAT},
    )
    return dataset.drop_indexes("frame").set_xindex(_SELECTABLE, FrameIndex)


def _of_shape(frames: list[StoredFrame], shape: tuple[int, int] | None, store: Store) -> list[StoredFrame]:
    shapes = Counter(frame.info.shape for frame in frames)
    if shape is None and len(shapes) == 1:
        return frames
    if shape is None or tuple(shape) not in shapes:
        choices = ", ".join(f"{count} of shape={known}" for known, count in shapes.most_common())
        raise InputError(f"Choose one shape of frame with open_store(..., shape=...): {store.path} holds {choices}.")
    return [frame for frame in frames if frame.info.shape == tuple(shape)]


class _FrameStack(BackendArray):
    """Frames as one three-dimensional array, each read when it is asked for."""

    def __init__(self, frames: list[StoredFrame], read: Callable[[StoredFrame], Any], dtype: np.dtype[Any]) -> None:
        self._frames, self._read = frames, read
        self.shape, self.dtype = (len(frames), *frames[0].info.shape), dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._cut)

    def _cut(self, key: tuple[Any, ...]) -> NDArray[Any]:
        chosen, rows, columns = key
        indices = np.arange(self.shape[0])[chosen]
        cut_shape = np.broadcast_to(0, self.shape[1:])[rows][..., columns].shape
        stack = np.empty((indices.size, *cut_shape), self.dtype)
        for place, index in enumerate(indices.flat):
            stack[place] = self._read(self._frames[index])[rows][..., columns]
        return stack.reshape(indices.shape + cut_shape)


class FrameIndex(xarray.Index):
    """Selects frames by several labels at once, which xarray's own indexes refuse to do along one dimension."""

    def __init__(self, columns: dict[Any, NDArray[Any]]) -> None:
        self._columns = columns

    @classmethod
    def from_variables(cls, variables: Any, *, options: Any) -> "FrameIndex":
        return cls({name: variable.values for name, variable in variables.items()})

    @classmethod
    def concat(cls, indexes: Any, dim: Any, positions: Any = None) -> "FrameIndex":
        order = slice(None) if positions is None else np.argsort(np.concatenate(positions))
        return cls({name: np.concatenate([one._columns[name] for one in indexes])[order] for name in _SELECTABLE})

    def create_variables(self, variables: Any = None) -> dict[Any, xarray.Variable]:
        return {name: xarray.Variable("frame", column) for name, column in self._columns.items()}

    def to_pandas_index(self) -> pandas.Index:
        return pandas.MultiIndex.from_frame(pandas.DataFrame(self._columns).drop(columns="frame"))

    def isel(self, indexers: Any) -> "FrameIndex | None":
        chosen = indexers["frame"]
        if not isinstance(chosen, slice) and (
            np.ndim(chosen) != 1 or getattr(chosen, "dims", ("frame",)) != ("frame",)
        ):
            return None
        return FrameIndex({name: column[chosen] for name, column in self._columns.items()})

    def sel(self, labels: dict[Any, Any], **options: Any) -> indexing.IndexSelResult:
        matches = [_matches(self._columns[name], wanted) for name, wanted in labels.items()]
        chosen = np.flatnonzero(np.logical_and.reduce(matches))
        if not chosen.size:
            raise KeyError(f"no frame has {labels}")
        just_one = any(np.isscalar(labels.get(name)) for name in ("frame", "frame_id"))
        return indexing.IndexSelResult({"frame": chosen[0] if just_one else chosen})

    def join(self, other: "FrameIndex", how: Any = "inner") -> "FrameIndex":
        raise ValueError(
            "These selections hold different frames, which cannot be aligned. "
            "Combine single frames, such as a[0] - b[0], or plain arrays, such as a - b.values."
        )

    def equals(self, other: xarray.Index, *, exclude: Any = None) -> bool:
        return isinstance(other, FrameIndex) and np.array_equal(self._columns["frame_id"], other._columns["frame_id"])


def _matches(column: NDArray[Any], wanted: Any) -> NDArray[Any]:
    if not isinstance(wanted, slice):
        return np.isin(column, wanted)
    low = column.min() if wanted.start is None else wanted.start
    high = column.max() if wanted.stop is None else wanted.stop
    return (low <= column) & (column <= high)  # both ends belong to a slice of labels, as everywhere in xarray
