"""A simulated image, built step by step from noise, sources, trails and artefacts."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lfda_stream.core.arrays import Image
from lfda_stream.image.geometry import ImageShape, Point, Segment, heading, near_line, step
from lfda_stream.instruments.sdss import FRAME_SHAPE
from lfda_stream.simulate import sources, trails
from lfda_stream.simulate.sources import Source

SATURATION = 1e4  # in sigma: SDSS's full well over its sky noise
FAINTEST_DRAWN = 0.01  # in sigma: a source is drawn out to where it fades to this


class Sky:
    """A simulated, sky-subtracted image that remembers the trails and sources in it.

    It starts as Gaussian noise. Each ``with_`` method returns a new `Sky` with something added, and leaves the old one
    as it was. Brightness is given in sigma, the noise of one pixel; positions as (x, y) in pixels; and angles in
    degrees from the x axis towards the y axis. A position or an angle that is not given is drawn at random, and the
    same seed and the same steps give the same image. Sources add no photon noise.

    Parameters
    ----------
    shape : (rows, columns)
        The image's size; by default that of an SDSS frame.
    seed : int
        The seed of the noise, and of all later random choices.
    noise : float
        The standard deviation of one pixel, in image units.
    seeing_px : float
        The FWHM of the stars.

    Attributes
    ----------
    image : float32 array
        The pixels. A `Sky` can also be passed wherever NumPy expects an array.
    trails : tuple of TrueTrail
        The true values of the trails that were added.
    sources : tuple of Source
        The stars and galaxies, as a catalogue would list them.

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
        self.trails: tuple[trails.TrueTrail, ...] = ()
        self.sources: tuple[Source, ...] = ()

    @classmethod
    def of(cls, image: Image, *, noise: float, seeing_px: float, seed: int = 0) -> Self:
        """Return a `Sky` that starts from a copy of a real image, whose noise and seeing the caller has measured."""
        sky = cls((1, 1), seed=seed, noise=noise, seeing_px=seeing_px)
        sky.shape, sky.image = image.shape, np.array(image, np.float32)
        return sky

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Image:
        return np.array(self.image, dtype=dtype, copy=copy)

    def changed(self, change: Callable[[Image], Image]) -> Self:
        """Pass a copy of the whole image, in sigma, through a function such as those of `simulate.cameras`."""
        sky = copy.copy(self)
        sky.image = (change(self.image / np.float32(self.noise)) * self.noise).astype(np.float32)
        return sky

    def with_trail(
        self, start: Point, end: Point, *, peak: float, defocus_px: float = 0.0, wings: bool = False, **curves: Any
    ) -> Self:
        """Add a straight trail as a large telescope sees it, and append its true values to `trails`.

        The ends may lie outside the image. `defocus_px` and `wings` are those of `trails.telescope_profile`. Other
        keywords, such as `blink_period_px`, go to `trails.draw_trail`.
        """
        profile = trails.telescope_profile(self.seeing_px, defocus_px, wings=wings)
        return self._with_trail(trails.segment(start, end), profile, peak, **curves)

    def with_shaped_trail(
        self,
        start: Point,
        end: Point,
        *,
        peak: float,
        fwhm_px: float | None = None,
        glare: float = 0.0,
        bow_px: float = 0.0,
        **curves: Any,
    ) -> Self:
        """Add a trail with a Gaussian cross-section of any width, and append its true values to `trails`.

        It is as wide as the stars unless `fwhm_px` is given. `glare` is the height of its halo as a fraction of the
        peak, and `bow_px` is how far its middle lies from the straight line between its ends. Other keywords, such as
        `light` and `broadening`, go to `trails.draw_trail`.
        """
        profile = trails.gaussian_profile(fwhm_px or self.seeing_px, glare)
        return self._with_trail(trails.segment(start, end, bow_px), profile, peak, **curves)

    def with_fireball(self, start: Point, end: Point, *, peak: float = 1000, saturation: float = 300) -> Self:
        """Add a meteor that brightens a hundredfold, flares and triples in width; clip the image at `saturation`."""
        length = math.dist(start, end)
        light = trails.meteor_light(length, rise=100, flares=(0.6,))
        sky = self.with_shaped_trail(
            start, end, peak=peak, light=light, broadening=lambda along: 1 + 2 * (along / length) ** 2, glare=0.01
        )
        return sky.changed(lambda image: np.minimum(image, saturation))

    def with_sources(self, added: Iterable[Source]) -> Self:
        """Add the given stars and galaxies. Their fluxes are in image units, and not in sigma."""
        return self._copy()._draw_sources(added)

    def with_stars(self, count: int | None = None) -> Self:
        """Add stars with peaks of 2 to 30,000 sigma; by default 400 in an SDSS frame's area."""
        sky = self._copy()
        return sky._draw_sources(sources.random_stars(sky._rng, self.shape, self.star_flux(1), count))

    def with_galaxies(self, count: int | None = None) -> Self:
        """Add galaxies, most of them faint and small; by default 600 in an SDSS frame's area."""
        sky = self._copy()
        return sky._draw_sources(sources.random_galaxies(sky._rng, self.shape, self.star_flux(1), count))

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
        """Add a galaxy with a thin disc and a small bulge.

        `length_px` spans eight scale lengths of the disc, `thinness` is its axis ratio, and `bulge` is the bulge's flux
        as a fraction of the disc's.
        """
        sky = self._copy()
        at, scale = sky._point(at), length_px / 8
        flux = peak * self.noise * 4 * math.pi * scale**2 * thinness
        disc = Source(*at, flux, scale, thinness, sky._angle(angle_deg))
        return sky._draw_sources([disc, Source(*at, flux * bulge, scale / 10, 0.7, disc.angle_deg)])

    def with_star_chain(
        self, at: Point | None = None, *, length_px: float = 400, count: int = 8, angle_deg: float | None = None
    ) -> Self:
        """Add stars of 2 to 200 sigma that happen to lie, unevenly spaced, within a pixel or two of one line."""
        sky = self._copy()
        at, direction, rng = sky._point(at), heading(sky._angle(angle_deg)), sky._rng
        places = [step(at, direction, distance) for distance in rng.uniform(-length_px / 2, length_px / 2, count)]
        stars = [Source(x + rng.normal(), y + rng.normal(), self.star_flux(2 * 100 ** rng.random())) for x, y in places]
        return sky._draw_sources(stars)

    def with_bright_star(
        self, at: Point | None = None, *, spike_px: float = 400, angle_deg: float | None = None, vanes: int = 2
    ) -> Self:
        """Add a saturated star with a halo and diffraction spikes. The star may lie outside the image.

        There are two spikes for each of the `vanes`, and they fade to half a sigma at `spike_px` from the star. That
        also sets the star's flux, of which the spikes hold a fixed fraction: in SDSS frames, those of a star of 8 mag
        reach about 300 px.
        """
        sky = self._copy()
        at, angle_deg = sky._point(at), sky._angle(angle_deg)
        sky._draw_sources([Source(*at, flux=self.star_flux(15 * spike_px**2))])
        sources.draw_spikes(sky.image, at, angle_deg, 0.5 * self.noise, spike_px, self.seeing_px, vanes, slope=2)
        np.minimum(sky.image, np.maximum(self.image, SATURATION * self.noise), out=sky.image)
        return sky

    def with_bleed(self, at: Point | None = None, *, length_px: float = 300, width_px: float = 4.4) -> Self:
        """Add a saturated star whose charge has bled along its columns."""
        sky = self._copy()
        at = sky._point(at)
        sky = sky.with_bright_star(at, spike_px=10 * math.sqrt(length_px))
        sources.draw_bleed(sky.image, at, length_px=length_px, width_px=width_px, level=SATURATION * self.noise)
        return sky

    def with_ghost(self, at: Point | None = None, *, radius_px: float = 250, level: float = 0.5) -> Self:
        """Add the ring-shaped reflection of a bright star."""
        sky = self._copy()
        at, angle_deg = sky._point(at), sky._angle()
        sources.draw_ghost(sky.image, at, radius_px=radius_px, level=level * self.noise, angle_deg=angle_deg)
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
        """Offset a row by `level` (negative for a dark one), over all its length or a range of `columns`."""
        sky = self._copy()
        y = int(sky._rng.integers(self.shape[0])) if y is None else y
        sky.image[y : y + width_px, slice(*columns or (None,))] += level * self.noise
        return sky

    def with_banding(self, rms: float = 0.08) -> Self:
        """Offset every row by a random bias. Half of its variance is white, and half is correlated over a few rows."""
        sky = self._copy()
        white, slow = sky._rng.standard_normal((2, len(sky.image)))
        slow = gaussian_filter1d(slow, 2.0)
        bias = rms * self.noise * (white + slow / math.sqrt(np.mean(slow**2))) / math.sqrt(2)
        sky.image += bias.astype(np.float32)[:, None]
        return sky

    def with_amplifier_step(self, x: int | None = None, *, level: float = 0.3) -> Self:
        """Offset all columns from `x` onwards, as a second amplifier's bias does. By default `x` is the middle."""
        return self.with_bad_column(self.shape[1] // 2 if x is None else x, level=level, width_px=self.shape[1])

    def with_bright_edge(self, side: str = "left", *, level: float = 2.0, width_px: float = 6) -> Self:
        """Add a glow that fades by a factor e every `width_px` from one side: left, right, bottom (row 0) or top."""
        sky = self._copy()
        views = {"left": sky.image, "right": sky.image[:, ::-1], "bottom": sky.image.T, "top": sky.image.T[:, ::-1]}
        from_edge = np.arange(views[side].shape[1], dtype=np.float32)
        views[side] += level * self.noise * np.exp(-from_edge / width_px)
        return sky

    def with_cosmic_rays(self, count: int = 30, *, length_px: float | None = None) -> Self:
        """Add particle tracks of 10 to 100 sigma. They never passed through the optics, so they are a pixel wide.

        Unless `length_px` is given, most are a few pixels long, and one in 50 is longer than 100 px.
        """
        sky = self._copy()
        for _ in range(count):
            length = length_px or min(2 / (1 - sky._rng.random()), 300)
            level = sky._rng.uniform(10, 100) * self.noise
            pixels, along, across = near_line(sky.image.shape, sky._point(), heading(sky._angle()), 1)
            sky.image[pixels] += level * np.maximum(1 - np.abs(across), 0) * ((along >= 0) & (along <= length))
        return sky

    def with_artefacts(self, probability: float = 0.3) -> Self:
        """Add each kind of artefact that SDSS frames show with this probability, at a random place and strength."""
        from lfda_stream.simulate.artefact_examples import SURVEY_ARTEFACTS  # that module builds on this one

        sky: Any = self._copy()
        rng = sky._rng.spawn(1)[0]
        for add in SURVEY_ARTEFACTS:
            if rng.random() < probability:
                sky = add(sky, rng)
        return sky

    def star_flux(self, peak: float) -> float:
        """Return the flux, in image units, of a star whose peak is `peak` sigma in this image."""
        return sources.star_flux(peak * self.noise, self.seeing_px)

    def _copy(self) -> Self:
        """Return a copy with pixels and a random generator of its own. The many frozen sources are shared."""
        return copy.deepcopy(self, memo={id(self.sources): self.sources})

    def _with_trail(self, line: Segment, profile: trails.Profile, peak: float, **curves: Any) -> Self:
        """Return a copy with a trail of `peak` sigma drawn into it, and listed in `trails`."""
        sky = self._copy()
        sky.trails += (trails.draw_trail(sky.image, line, profile, peak * self.noise, **curves),)
        return sky

    def _draw_sources(self, added: Iterable[Source]) -> Self:
        """Draw sources into this very image, list them in `sources`, and return this `Sky`."""
        added = tuple(added)
        for source in added:
            draw = sources.draw_galaxy if source.scale_px else sources.draw_star
            draw(self.image, source, self.seeing_px, FAINTEST_DRAWN * self.noise)
        self.sources += added
        return self

    def _point(self, given: Point | None = None) -> Point:
        """Return the given point, or else a random one in the image."""
        return given or (self._rng.uniform(0, self.shape[1] - 1), self._rng.uniform(0, self.shape[0] - 1))

    def _angle(self, given: float | None = None) -> float:
        """Return the given angle, or else a random one, in degrees."""
        return self._rng.uniform(0, 180) if given is None else given
