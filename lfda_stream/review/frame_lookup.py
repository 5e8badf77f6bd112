"""Finding the one frame that a user means, and looking into its search."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lfda_stream.core.errors import InputError, printable
from lfda_stream.core.frame import Frame, FrameInfo
from lfda_stream.core.params import Params
from lfda_stream.core.urls import file_name, user_path
from lfda_stream.readers.frames import ReadOptions, read_frames
from lfda_stream.store.frame_ids import frame_id, id_stem
from lfda_stream.store.result_sets import Results, result_names
from lfda_stream.store.root import Store, StrPath
from lfda_stream.store.shard import StoredFrame, read_shard

if TYPE_CHECKING:
    import xarray
    from numpy.typing import ArrayLike

_MOST_CHOICES = 6


def stages(
    source: "StrPath | ArrayLike",
    frame: str | None = None,
    *,
    mask: "ArrayLike | None" = None,
    params: Params | None = None,
) -> "xarray.Dataset":
    """Every intermediate array of one frame's search, from the same code that `detect_store` runs.

    Parameters
    ----------
    source : path, xarray.Dataset or 2-D array
        A store, a FITS file, one frame of `open_store`, or an image.
    frame : str, optional
        A ``frame_id``, or a part of a file's name that fits one frame. Needed if `source` holds several.
    mask : 2-D array, optional
        Only with an image: true where its pixels are not to be used.
    params : Params, optional
        By default, ``Params()``. The mask is drawn anew if its parameters differ from those of the ingest.

    Returns
    -------
    xarray.Dataset
        The arrays of all four passes, with their shapes, rectangles and line sets, and every candidate.
        docs/python.md lists them.
    """
    from lfda_stream.image.scene import Scene
    from lfda_stream.search.image_search import scene_of
    from lfda_stream.search.stages import stage_dataset

    params = params or Params()
    if place := _place_in_store(source):
        source, frame = place
    if not isinstance(source, str | os.PathLike):
        if frame is not None:
            raise InputError("`frame` names a frame of a store or a file. With an image, write mask=... or params=...")
        return stage_dataset(scene_of(source, mask), params, nanomaggies=False)
    if mask is not None:
        raise InputError("`mask` goes with an image. A store's or a file's mask is drawn from `params`.")
    identity, loaded = load_frame(source, frame, params)
    dataset = stage_dataset(Scene(loaded.image, loaded.mask), params, nanomaggies=loaded.info.nanomaggies)
    return dataset.assign_attrs(frame_id=identity, source=printable(loaded.info.source))


def load_frame(source: StrPath, query: str | None, params: Params) -> tuple[str, Frame]:
    """The id and the content of one frame of a store or of a FITS file."""
    if not user_path(source).is_file():
        stored = find_frame(Store.open(source), query)
        return stored.frame_id, stored.load(params.mask)
    path, first, names = user_path(source), None, {}
    for frame in read_frames(path, ReadOptions(), params.mask):
        identity = frame_id(frame.info, frame.image)
        names[identity] = frame.info
        if first is None and _fits(query, identity, frame.info):
            first = frame
    identity = _choose(query, names, str(source))
    assert first is not None
    return identity, first


def find_frame(store: Store, query: str | None) -> StoredFrame:
    """The frame with this id, or the only one whose file's name or path holds `query`."""
    frames = {frame.frame_id: frame for frame in _candidates(store, query)}
    return frames[_choose(query, {identity: frame.info for identity, frame in frames.items()}, str(store.path))]


def _candidates(store: Store, query: str | None) -> Iterator[StoredFrame]:
    """The frames of the shards whose plan has a file that may fit; enough of them to show that several do."""
    fitting = 0
    for shard in store.shards():
        if query is None or _may_hold(store.plan(shard).paths, query):
            for frame in read_shard(store, shard):
                if _fits(query, frame.frame_id, frame.info):
                    fitting += 1
                    yield frame
        if fitting > 1000:
            return


def _may_hold(paths: Iterable[str], query: str) -> bool:
    stem = query.rpartition("_")[0]
    return any(query in path or (stem and id_stem(file_name(path)) == stem) for path in paths)


def _fits(query: str | None, identity: str, info: FrameInfo) -> bool:
    return query is None or query == identity or query in (info.path if "/" in query else info.source)


def _choose(query: str | None, frames: dict[str, FrameInfo], where: str) -> str:
    fitting = [identity for identity, info in frames.items() if _fits(query, identity, info)]
    fitting = [identity for identity in fitting if frames[identity].source == query] or fitting
    if len(fitting) == 1:
        return fitting[0]
    if not fitting:
        asked = f" that fits '{query}'. Give a frame_id or a part of a file's name" if query else ""
        raise InputError(f"{where} has no frame{asked}.", "no such frame")
    choices = [f"{identity} ({frames[identity].place_in_file})" for identity in fitting[:_MOST_CHOICES]]
    several = f"several frames that fit '{query}'" if query else "several frames"
    more = ", ..." if len(fitting) > _MOST_CHOICES else ""
    raise InputError(f"{where} has {several}. Name one: {', '.join(choices)}{more}", "ambiguous frame")


def _place_in_store(source: Any) -> tuple[str, str] | None:
    """The store and the id of a Dataset that is one frame of `open_store`."""
    if not hasattr(source, "data_vars"):
        return None
    if "store" not in source.attrs or source["frame_id"].size != 1:
        raise InputError("Pass one frame of a Dataset from open_store, such as sky.isel(frame=0), or an image.")
    return source.attrs["store"], source["frame_id"].item()


# Which search is repeated when a user looks into a store: the one that they ran.


def search_settings(store: Store, name: str | None, method: str | None = None, params: Params | None = None) -> Results:
    """The given method and parameters; for those not given, the ones of the store's results, or else the defaults."""
    names = result_names(store)
    name = name or (method if method in names else None)
    if name or (names and not (method and params)):
        made = Results.open(store, name)
        return replace(made, method=method or made.method, params=params or made.params)
    return Results(store, "defaults", method or "full", params or Params())
