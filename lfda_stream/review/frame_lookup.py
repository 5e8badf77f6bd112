"""Find the one frame that a user names, and repeat its search to show the intermediate arrays.

A `query` names a frame by its ``frame_id``, or by a part of its file's name. With a slash, it is a part of the path.
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lfda_stream.core.errors import InputError, printable
from lfda_stream.core.frame import Frame, FrameInfo
from lfda_stream.core.params import Params
from lfda_stream.core.urls import file_name, user_path
from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.readers.frames import read_frames
from lfda_stream.store.frame_ids import frame_id, id_stem
from lfda_stream.store.result_sets import Results, result_names
from lfda_stream.store.root import Store, StrPath
from lfda_stream.store.shard import StoredFrame, read_shard

if TYPE_CHECKING:
    import xarray
    from numpy.typing import ArrayLike

_MAX_CHOICES_NAMED = 6  # in the message about an ambiguous query
_ENOUGH_MATCHES = 1000  # no more shards are read once a query has matched this many frames


def stages(
    source: "StrPath | ArrayLike",
    frame: str | None = None,
    *,
    mask: "ArrayLike | None" = None,
    params: Params | None = None,
) -> "xarray.Dataset":
    """Search one frame, and return the intermediate arrays of every step, to show why a trail was found or missed.

    The search runs the same code as `detect_store`, by the full method. That has four passes: the bright and dim passes
    of Bektešević & Vinković (2017), a pass for plain shapes, and a pass for faint lines.

    Parameters
    ----------
    source : str, path, xarray.Dataset or 2-D array
        A store, an image file, one frame of `open_store`, or an image.
    frame : str, optional
        A ``frame_id``, or a part of a file's name that matches one frame. Needed if `source` holds several.
    mask : 2-D array, optional
        True at the pixels that are not to be used. Only for a `source` that is an image.
    params : Params, optional
        The parameters of the search, by default ``Params()``. A stored frame's mask is drawn again if their ``mask``
        section differs from that of the ingest.

    Returns
    -------
    xarray.Dataset
        The variables below. ``PASS`` stands for ``bright`` or ``dim``. A line is x cos(theta) + y sin(theta) = r, in
        pixels and radians.

        - ``image``, ``mask``: the input, with the mask that the parameters give.
        - ``PASS_converted``, ``PASS_equalized``, ``dim_eroded``, ``PASS_dilated``, ``PASS_edges``: the 8-bit image
        after each step.
        - ``PASS_rectangles``, ``PASS_rectangle_image``: the corners of the long, thin rectangles that fit the contours,
        and an image of them.
        - ``PASS_hough``, ``PASS_rectangle_hough``: the Hough votes of the dilated image and of the rectangles' image.
        - ``PASS_lines``, ``PASS_rectangle_lines``: r and theta of the strongest lines of each, padded with NaN.
        - ``shape_crests``: the S/N along the crests of the image's ridges, the highest of any scale.
        - ``shape_x1``, ``shape_y1``, ``shape_x2``, ``shape_y2``, ``shape_bow_px``, ``shape_fwhm_px``, ``shape_peak``,
        ``shape_kind``: what the shape pass proposed. The kind is "ridge", "chain" (of flashes) or "star" (trailed).
        - ``faint_2``, ``faint_4``, ``faint_8``, ``faint_16``: the input of the Radon transform at each binning, in
        sigma, and NaN where it is masked. A small frame lacks the coarser ones.
        - ``faint_radon``: the highest S/N among the lines across the whole frame near each r and theta.
        - ``candidate_x1``, ``candidate_y1``, ``candidate_x2``, ``candidate_y2``, ``candidate_bow_px``,
        ``candidate_fwhm_px``, ``candidate_snr``, ``candidate_flux``, ``candidate_confidence``, ``candidate_found_by``,
        ``candidate_rejected_by``: every candidate that was measured, accepted or not. See `Trail` for their meanings.

        The attributes ``PASS_rejected_by`` name the check that failed: "no_rectangles", "theta_spread", "theta_gap" or
        "r_gap", or "" if the pass accepted a line. ``noise``, ``seeing_px`` and ``trailed_stars`` describe the frame.
        One from a store or a file also has ``frame_id``, ``source`` and ``top_down``, which is 1 if row 0 is the top.
        A block of video adds ``maximum``, ``mean``, ``scatter`` and ``peak_frame``; its ``image`` is the first less the
        second.

    Raises
    ------
    InputError
        If `frame` matches no frame or several, or if the frame is one that the search skips, such as a blank one.

    Examples
    --------
    >>> import lfda_stream as lfda
    >>> steps = lfda.stages("sky.zarr", "0011")
    >>> steps.attrs["source"]
    'frame-r-000001-1-0011.fits'
    >>> steps["dim_dilated"].shape
    (128, 512)
    >>> bool(steps["candidate_snr"].max() > 100)
    True
    """
    from lfda_stream.search.image_search import scene_of
    from lfda_stream.search.stages import frame_stages, stage_dataset

    params = params or Params()
    if place := _store_and_frame_id(source):
        source, frame = place
    if not isinstance(source, str | os.PathLike):
        if frame is not None:
            raise InputError("`frame` names a frame of a store or a file. With an image, write mask=... or params=...")
        return stage_dataset(scene_of(source, mask), params, nanomaggies=False)
    if mask is not None:
        raise InputError("`mask` goes with an image. A store's or a file's mask is drawn from `params`.")
    identity, loaded = load_frame(source, frame, params)
    return frame_stages(loaded, params).assign_attrs(frame_id=identity, source=printable(loaded.info.source))


def search_settings(store: Store, name: str | None, method: str | None = None, params: Params | None = None) -> Results:
    """Return the method and parameters with which to repeat a store's search, as a `Results`.

    Whichever of `method` and `params` is not given comes from the store's results `name`, so that the user sees the
    search that they ran. In a store without results, it is the default.
    """
    names = result_names(store)
    name = name or (method if method in names else None)
    if name or (names and not (method and params)):
        made = Results.open(store, name)
        return replace(made, method=method or made.method, params=params or made.params)
    return Results(store, "defaults", method or "full", params or Params())


def load_frame(source: StrPath, query: str | None, params: Params) -> tuple[str, Frame]:
    """Return the id and the `Frame` that `query` names in a store or a file, masked according to `params`."""
    if not user_path(source).is_file():
        stored = find_frame(Store.open(source), query)
        return stored.frame_id, stored.load(params.mask)
    path, first, names = user_path(source), None, {}
    for frame in read_frames(path, ReadOptions(), params.mask):
        identity = frame_id(frame.info)
        names[identity] = frame.info
        if first is None and _matches(query, identity, frame.info):
            first = frame
    identity = _only_match(query, names, str(source))
    assert first is not None
    return identity, first


def find_frame(store: Store, query: str | None) -> StoredFrame:
    """Return the one frame of the store that `query` names. Raises InputError if there is none, or several."""
    frames = {frame.frame_id: frame for frame in _matching_frames(store, query)}
    return frames[_only_match(query, {identity: frame.info for identity, frame in frames.items()}, str(store.path))]


def _matching_frames(store: Store, query: str | None) -> Iterator[StoredFrame]:
    """Yield the frames that match `query`, reading only the shards whose file names could match it."""
    matching = 0
    for shard in store.shards():
        if query is None or _may_match(store.plan(shard).paths, query):
            for frame in read_shard(store, shard):
                if _matches(query, frame.frame_id, frame.info):
                    matching += 1
                    yield frame
        if matching > _ENOUGH_MATCHES:
            return


def _may_match(paths: Iterable[str], query: str) -> bool:
    """Return whether any of the files at `paths` could hold a frame that matches `query`."""
    stem = query.rpartition("_")[0]
    return any(query in path or (stem and id_stem(file_name(path)) == stem) for path in paths)


def _matches(query: str | None, identity: str, info: FrameInfo) -> bool:
    return query is None or query == identity or query in (info.path if "/" in query else info.source)


def _only_match(query: str | None, frames: dict[str, FrameInfo], where: str) -> str:
    """Return the id of the one frame that matches `query`, or raise an InputError that lists some choices.

    A file whose whole name is `query` wins over files whose names only contain it. `where` names the store or file.
    """
    matching = [identity for identity, info in frames.items() if _matches(query, identity, info)]
    matching = [identity for identity in matching if frames[identity].source == query] or matching
    if len(matching) == 1:
        return matching[0]
    if not matching:
        asked = f" that fits '{query}'. Give a frame_id or a part of a file's name" if query else ""
        raise InputError(f"{where} has no frame{asked}.", "no such frame")
    choices = [f"{identity} ({frames[identity].place_in_file})" for identity in matching[:_MAX_CHOICES_NAMED]]
    several = f"several frames that fit '{query}'" if query else "several frames"
    more = ", ..." if len(matching) > _MAX_CHOICES_NAMED else ""
    raise InputError(f"{where} has {several}. Name one: {', '.join(choices)}{more}", "ambiguous frame")


def _store_and_frame_id(source: Any) -> tuple[str, str] | None:
    """Return the store's path and the frame's id of a frame from `open_store`, or None if it is not a Dataset."""
    if not hasattr(source, "data_vars"):
        return None
    if "store" not in source.attrs or source["frame_id"].size != 1:
        raise InputError("Pass one frame of a Dataset from open_store, such as sky.isel(frame=0), or an image.")
    return source.attrs["store"], source["frame_id"].item()
