"""The mask of an image's own stars and galaxies, for the paper's passes where there is no catalogue."""

from dataclasses import replace

import numpy as np

from lfda_stream.core.arrays import INVALID, Flags, Image
from lfda_stream.scene import background
from lfda_stream.scene.scene import MIN_SIDE_PX, Scene

_HALO_BINS = 16  # a source of a larger radius has a halo
_HALO_GROWTH = 1.5  # the paper's passes take no local sky away, so a halo must be masked further out


def source_mask(image: Image, invalid: Flags | None = None) -> Flags:
    """The stars and galaxies of an image. What lies on a ridge, as every part of a trail does, is left out."""
    return sources_of(Scene(image, None if invalid is None else invalid * np.uint8(INVALID)))


def sources_of(scene: Scene) -> Flags:
    """As `source_mask`, for a scene that is to be searched too."""
    if min(scene.shape) < MIN_SIDE_PX or scene.noise == 0:
        return np.zeros(scene.shape, bool)
    radius = scene.sources.radius
    grown = replace(scene.sources, radius=np.where(radius > _HALO_BINS, _HALO_GROWTH * radius, radius))
    bins = grown.footprint(scene.flat.shape)
    return background.double(bins.view(np.uint8), scene.shape).view(bool)
