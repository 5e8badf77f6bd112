"""A simulated frame, built step by step."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from lfda_stream.core.arrays import Image
from lfda_stream.image.geometry import ImageShape, Point, heading, step
from lfda_stream.instruments.sdss import FRAME_SHAPE
from lfda_stream.simulate import artefacts
from lfda_stream.simulate.stars_and_galaxies import Source, draw_source, random_galaxies, random_stars, star_flux
from lfda_stream.simulate.trails import TrueTrail, add_shaped_trail, add_trail, meteor_light

SATURATION = 1e4  # in sigma: SDSS's full well over its sky noise
FAINTEST_DRAWN = 0.01  # in sigma


class Sky:
    """Sky-subtracted Gaussian noise, to which each ``with_`` method adds something in a new `Sky`.

    Brightness is always given in sigma, the noise of one pixel, and positions as (x, y). Whatever is not given
    is drawn at random; the same seed and the same steps give the same image. Sources add no photon noise.

    Attributes
    ----------
    image : float32 array
        NumPy takes a `Sky` for this array.
    trails : tuple of TrueTrail
    sources : tuple of Source
        What a catalogue would list.

    Examples
    --------
    >>> sky = Sky(seed=1).with_stars().with_galaxies().with_trail((0, 100), (2047, 900), peak=0.3)
    """

    def __init__(
        self, shape: ImageShape = FRAME_SHAPE, *, seed: int = 0, noise: float = 0.025, seeing_px: float = 3.5
    ) -> None:
        self.shape, self.noise, self.seeing_px = shape, noise, seeing_px
        self._rng = np.random.default_rng(seed)
        self.image: Image = self._rng.standard_normal(shape, dtype=np.float32) * np.float32(noise)
        self.trails: tuple[TrueTrail, ...] = ()
        self.sources: tuple[Source, ...] = ()

    @classmethod
    def of(cls, image: Image, *, noise: float, seeing_px: float, seed: int = 0) -> Self:
        """A real frame, to add things to."""
        sky = cls((1, 1), seed=seed, noise=noise, seeing_px=seeing_px)
        sky.shape, sky.image = image.shape, np.array(image, np.float32)
        return sky

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Image:
        return np.array(self.image, dtype=dtype, copy=copy)

    def with_trail(
        self,
        start: Point,
        end: Point,
        *,
        peak: float,
        defocus_px: float = 0.0,
        blink_period_px: float | None = None,
        wings: bool = False,
    ) -> Self:
        """Add a trail, as `add_trail` does, and append its truth to `trails`."""
        sky = copy.copy(self)
        sky.image, truth = add_trail(
            self.image,
            start,
            end,
            peak=peak * self.noise,
            seeing_px=self.seeing_px,
            defocus_px=defocus_px,
            blink_period_px=blink_period_px,
            wings=wings,
        )
        sky.trails += (truth,)
        return sky

    def with_shaped_trail(self, start: Point, end: Point, *, peak: float, **shape: Any) -> Self:
        """Add a trail as `add_shaped_trail` does, by default as wide as the stars."""
        sky = copy.copy(self)
        shape = {"fwhm_px": self.seeing_px} | shape
        sky.image, truth = add_shaped_trail(self.image, start, end, peak=peak * self.noise, **shape)
        sky.trails += (truth,)
        return sky

    def with_fireball(self, start: Point, end: Point, *, peak: float = 1000, saturation: float = 300) -> Self:
        """Add a meteor that brightens a hundredfold, flares, swells to three times its width, and saturates."""
        length = math.dist(start, end)
        light = meteor_light(length, rise=100, flares=(0.6,))
        sky = self.with_shaped_trail(
            start, end, peak=peak, light=light, swelling=lambda along: 1 + 2 * (along / length) ** 2, glare=0.01
        )
        return sky.changed(lambda image: np.minimum(image, saturation))

    def changed(self, change: Callable[[Image], Image]) -> Self:
        """Pass the whole image, in sigma, through a function such as those of `simulate.cameras`."""
        sky = copy.copy(self)
        sky.image = (change(self.image / np.float32(self.noise)) * self.noise).astype(np.float32)
        return sky

    def with_sources(self, sources: Iterable[Source]) -> Self:
        """Add the given stars and galaxies, whose fluxes are in image units."""
        return self._copy()._add(sources)

    def with_stars(self, count: int | None = None) -> Self:
        """Add stars with peaks of 2 to 30,000 sigma; by default 400 in an SDSS frame's area."""
        sky = self._copy()
        return sky._add(random_stars(sky._rng, self.shape, self._star_flux(1), count))

    def with_galaxies(self, count: int | None = None) -> Self:
        """Add galaxies; by default 600 in an SDSS frame's area."""
        sky = self._copy()
        return sky._add(random_galaxies(sky._rng, self.shape, self._star_flux(1), count))

    def with_bright_star(
        self, at: Point | None = None, *, spike_px: float = 400, angle_deg: float | None = None, **vanes: Any
    ) -> Self:
        """Add a saturated star with a halo, and spikes that fade to half a sigma at `spike_px`. It may lie outside."""
        sky = self._copy()
        at = sky._point(at)
        # The spikes hold a fixed share of the light. In SDSS frames those of an 8 mag star reach about 300 px.
        sky._add([Source(*at, flux=self._star_flux(15 * spike_px**2))])
        spikes: dict[str, Any] = {"angle_deg": sky._angle(angle_deg), "reach": spike_px, "seeing_px": self.seeing_px}
        artefacts.draw_spikes(sky.image, at, level=0.5 * self.noise, **spikes, **vanes)
        np.minimum(sky.image, np.maximum(self.image, SATURATION * self.noise), out=sky.image)
        return sky

    def with_bleed(self, at: Point | None = None, *, length_px: float = 300, width_px: float = 4.4) -> Self:
        """Add a saturated star whose charge has bled along its columns."""
        sky = self._copy()
        at = sky._point(at)
        sky = sky.with_bright_star(at, spike_px=10 * math.sqrt(length_px))
        artefacts.draw_bleed(sky.image, at, length=length_px, width=width_px, level=SATURATION * self.noise)
        return sky

    def with_bad_column(
        self, x: int | None = None, *, level: float = 1.0, width_px: int = 1, rows: tuple[int, int] | None = None
    ) -> Self:
        """Offset a column by `level` (negative for a dark one), over all its length or a range of `rows`."""
        sky = self._copy()
        x = int(sky._rng.integers(self.shape[1])) if x is None else x
        sky.image[slice(*rows or (None,)), x : x + width_px] += level * self.noise
        return sky

    def with_bad_row(
        self, y: int | None = None, *, level: float = 1.0, width_px: int = 1, columns: tuple[int, int] | None = None
    ) -> Self:
        """Offset a row by `level`, over all its length or a range of `columns`."""
        sky = self._copy()
        y = int(sky._rng.integers(self.shape[0])) if y is None else y
        sky.image[y : y + width_px, slice(*columns or (None,))] += level * self.noise
        return sky

    def with_banding(self, rms: float = 0.08) -> Self:
        """Offset every row by a random bias."""
        sky = self._copy()
        artefacts.draw_banding(sky.image, sky._rng, rms=rms * self.noise)
        return sky

    def with_amplifier_step(self, x: int | None = None, *, level: float = 0.3) -> Self:
        """Offset all columns from `x`, by default the middle one, onwards."""
        return self.with_bad_column(self.shape[1] // 2 if x is None else x, level=level, width_px=self.shape[1])

    def with_bright_edge(self, side: str = "left", *, level: float = 2.0, width_px: float = 6) -> Self:
        """Add a glow along one side: left, right, bottom (row 0) or top."""
        sky = self._copy()
        artefacts.draw_bright_edge(sky.image, side=side, level=level * self.noise, width=width_px)
        return sky

    def with_ghost(self, at: Point | None = None, *, radius_px: float = 250, level: float = 0.5) -> Self:
        """Add the ring-shaped reflection of a bright star."""
        sky = self._copy()
        at, angle = sky._point(at), sky._angle(None)
        artefacts.draw_ghost(sky.image, at, radius=radius_px, level=level * self.noise, angle_deg=angle)
        return sky

    def with_edge_on_galaxy(
        self,
        at: Point | None = None,
        *,
        length_px: float = 300,
        peak: float = 20,
        angle_deg: float | None = None,
        thinness: float = 1 / 12,
        bulge: float = 1 / 20,
    ) -> Self:
        """Add a thin disc, eight scale lengths long, with a bulge that has a share of its light."""
        sky = self._copy()
        at, scale = sky._point(at), length_px / 8
        flux = peak * self.noise * 4 * math.pi * scale**2 * thinness
        disc = Source(*at, flux, scale, thinness, sky._angle(angle_deg))
        return sky._add([disc, Source(*at, flux * bulge, scale / 10, 0.7, disc.angle_deg)])

    def with_star_chain(
        self, at: Point | None = None, *, length_px: float = 400, count: int = 8, angle_deg: float | None = None
    ) -> Self:
        """Add stars of 2 to 200 sigma that happen to lie, unevenly spaced, within a pixel or two of one line."""
        sky = self._copy()
        at, direction, rng = sky._point(at), heading(sky._angle(angle_deg)), sky._rng
        places = [step(at, direction, distance) for distance in rng.uniform(-length_px / 2, length_px / 2, count)]
        return sky._add(
            Source(x + rng.normal(), y + rng.normal(), self._star_flux(2 * 100 ** rng.random())) for x, y in places
        )

    def with_cosmic_rays(self, count: int = 30, *, length_px: float | None = None) -> Self:
        """Add particle tracks. Unless `length_px` is given most are a few pixels long, and one in 50 over 100."""
        sky = self._copy()
        for _ in range(count):
            length = length_px or min(2 / (1 - sky._rng.random()), 300)
            level = sky._rng.uniform(10, 100) * self.noise
            artefacts.draw_cosmic_ray(
                sky.image, sky._point(None), angle_deg=sky._angle(None), length=length, level=level
            )
        return sky

    def with_artefacts(self, share: float = 0.3) -> Self:
        """Add each kind of look-alike with the probability `share`, at a random place and strength."""
        sky = self._copy()
        rng = sky._rng.spawn(1)[0]
        for add in _random_artefacts(rng, self.shape):
            if rng.random() < share:
                sky = add(sky)
        return sky

    def _copy(self) -> Self:
        return copy.deepcopy(self, memo={id(self.sources): self.sources})  # the many sources are frozen: share them

    def _add(self, sources: Iterable[Source]) -> Self:
        added = tuple(sources)
        for source in added:
            draw_source(self.image, source, self.seeing_px, FAINTEST_DRAWN * self.noise)
        self.sources += added
        return self

    def _star_flux(self, peak: float) -> float:
        return star_flux(peak * self.noise, self.seeing_px)

    def _point(self, given: Point | None) -> Point:
        return given or (self._rng.uniform(0, self.shape[1] - 1), self._rng.uniform(0, self.shape[0] - 1))

    def _angle(self, given: float | None) -> float:
        return self._rng.uniform(0, 180) if given is None else given


def _random_artefacts(rng: np.random.Generator, shape: ImageShape) -> list[Callable[[Any], Any]]:
    """One step for each kind, over the range of strengths that SDSS frames show."""
    height, width = shape
    between = rng.uniform

    def outside() -> Point:
        gap, x, y = between(10, 200), between(0, width), between(0, height)
        return [(-gap, y), (width + gap, y), (x, -gap), (x, height + gap)][rng.integers(4)]

    def part_of(size: int) -> tuple[int, int] | None:
        return None if rng.random() < 0.5 else (int(between(0, size / 2)), int(between(size / 2, size)))

    def defect_level() -> float:
        return 0.3 * 30 ** rng.random() * (1 if rng.random() < 0.7 else -1)

    sides = ["left", "right", "bottom", "top"]
    return [
        lambda sky: sky.with_bright_star(spike_px=between(100, 600)),
        lambda sky: sky.with_bright_star(outside(), spike_px=between(300, 900)),
        lambda sky: sky.with_bleed(length_px=between(60, 600)),
        lambda sky: sky.with_bad_column(level=defect_level(), width_px=rng.integers(1, 3), rows=part_of(height)),
        lambda sky: sky.with_bad_row(level=defect_level(), columns=part_of(width)),
        lambda sky: sky.with_banding(between(0.02, 0.15)),
        lambda sky: sky.with_amplifier_step(level=between(-0.5, 0.5)),
        lambda sky: sky.with_bright_edge(sides[rng.integers(4)], level=between(0.5, 5), width_px=between(2, 20)),
        lambda sky: sky.with_ghost(radius_px=between(50, 500), level=between(0.2, 1.5)),
        lambda sky: sky.with_edge_on_galaxy(length_px=between(80, 500), peak=between(3, 50)),
        lambda sky: sky.with_star_chain(length_px=between(200, 900), count=rng.integers(5, 12)),
        lambda sky: sky.with_cosmic_rays(),
    ]
