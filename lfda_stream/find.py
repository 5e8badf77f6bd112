"""The search of one image in memory: an array, an astropy HDU or a CCDData."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lfda_stream.core import coordinates
from lfda_stream.core.coordinates import Floats
from lfda_stream.core.errors import InputError
from lfda_stream.core.params import Params
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.known import linear_flux
from lfda_stream.instruments.wcs_cards import wcs_cards
from lfda_stream.search.image_search import scene_of, search_scene
from lfda_stream.search.trail import Trail

ToSky = Callable[[Floats, Floats], tuple[Floats, Floats]]


def find_trails(
    array: Any,
    mask: ArrayLike | None = None,
    params: Params | None = None,
    *,
    method: Literal["full", "paper"] = "full",
    nanomaggies: bool = False,
    rejected: bool = False,
    wcs: Any = None,
) -> list[Trail]:
    """Find the trails in one image.

    Parameters
    ----------
    array : 2-D array of any real type, astropy HDU or CCDData
        The image, as ``array[y, x]``. Its sky need not be subtracted. NaN and masked values are left out.
        An HDU or a CCDData brings its own WCS, and the latter its mask.
    mask : 2-D array, optional
        Pixels to leave out, wherever it is not zero. Stars need no mask: they are found in the image.
        A store's ``mask`` variable, given as it is, keeps the meaning of its bits.
    params : Params, optional
        The parameters of the search, if not the defaults.
    method : "full" or "paper"
        ``paper`` is the decision of Bektešević & Vinković (2017) alone: at most one line a tile, and no classifier.
    nanomaggies : bool
        The image is sky-subtracted and in nanomaggies, the unit of the paper's thresholds.
        Otherwise they are scaled by the measured noise.
    rejected : bool
        Also return the candidates that were rejected, each with its ``rejected_by``.
    wcs : astropy WCS or Header, optional
        Gives each trail its ``ra1``, ``dec1``, ``ra2`` and ``dec2``. It goes before the image's own.

    Returns
    -------
    list of Trail
        Strongest first. Empty also for an image that is blank or under 32 px across.

    Examples
    --------
    >>> import numpy as np
    >>> import lfda_stream as lfda
    >>> y, x = np.mgrid[:300, :400]
    >>> image = np.random.default_rng(1).normal(100, 5, y.shape) + 10 * np.exp(-((y - 50 - x / 2) ** 2) / 5)
    >>> [trail] = lfda.find_trails(image)
    >>> round(trail.y_at(200))
    150
    """
    image, own_wcs = _unwrapped(array)
    to_sky = _sky_function(own_wcs if wcs is None else wcs, required=wcs is not None)
    found = search_scene(scene_of(image, mask), params or Params(), method=method, nanomaggies=nanomaggies)
    trails = sorted(found.candidates if rejected else found.trails, key=lambda trail: -trail.snr)
    return [_placed(trail, to_sky) for trail in trails] if to_sky else trails


def _unwrapped(source: Any) -> tuple[Any, Any]:
    """Return an image's pixels and its WCS or header, if any. astropy's classes are known without importing it."""
    if hasattr(source, "fileinfo") and isinstance(source, list):
        raise InputError("The image is a whole FITS file. Pass one of its HDUs, such as hdus[0] or hdus['SCI'].")
    if hasattr(source, "wcs") and hasattr(source, "uncertainty"):
        return np.ma.masked_array(source.data, False if source.mask is None else source.mask), source.wcs
    if not hasattr(source, "fileinfo"):
        return source, None
    if source.data is None:
        raise InputError(f"The HDU {source.name} holds no pixels. Pass the one with the image, such as hdus[1].")
    return linear_flux(source.data, _parsed(source.header)), source.header


def _sky_function(wcs: Any, *, required: bool) -> ToSky | None:
    """Return the function from pixels to RA and Dec of a WCS or a header, or None if it has none.

    A broken one is only a warning, unless it is `required` because the user gave it.
    """
    try:
        if hasattr(wcs, "cards"):
            if cards := wcs_cards(_parsed(wcs), (1, 2)):
                coordinates.pixel_to_sky(cards, 0, 0)
                return partial(coordinates.pixel_to_sky, cards)
        elif getattr(wcs, "has_celestial", hasattr(wcs, "pixel_to_world")):
            return partial(_through_astropy, getattr(wcs, "celestial", wcs))
    except (ValueError, KeyError, MemoryError) as error:  # wcslib reports some bad cards as a lack of memory
        if not required:
            warnings.warn(f"The image's WCS was not used: {error}", stacklevel=3)
    if required:
        raise InputError("`wcs` does not place the image on the sky. Pass an astropy WCS or Header with RA and Dec.")
    return None


def _parsed(header: Any) -> Header:
    return Header.parse(header.tostring().encode("ascii", "replace"))


def _through_astropy(wcs: Any, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    place = wcs.pixel_to_world(x, y).icrs
    return place.ra.deg, place.dec.deg


def _placed(trail: Trail, to_sky: ToSky) -> Trail:
    ra, dec = to_sky(np.array([trail.x1, trail.x2]), np.array([trail.y1, trail.y2]))
    return replace(trail, ra1=float(ra[0]), dec1=float(dec[0]), ra2=float(ra[1]), dec2=float(dec[1]))
