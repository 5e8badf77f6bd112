"""A simulated SDSS run: one sky seen by thirty CCDs in turn, and crossed by moving objects."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from lfda_stream.core.arrays import Image, Vector
from lfda_stream.image.geometry import Point, span_inside
from lfda_stream.instruments.sdss import BANDS, EXPOSURE_S, FIELD_ROWS, FRAME_SHAPE, ROW_TIME_S
from lfda_stream.simulate import sdss
from lfda_stream.simulate.sdss import Place, Scan, write_frame, write_photoobj
from lfda_stream.simulate.sky import Sky
from lfda_stream.simulate.sources import Source, random_galaxies, random_stars, star_flux

NOISE = {"u": 0.05, "g": 0.02, "r": 0.027, "i": 0.045, "z": 0.17}  # a pixel's typical noise, nanomaggies
NOISE_COUNTS = 5.0  # the same noise in the detector's counts
MARGIN_PX = 20  # a trail is drawn this far beyond the frame, so that it does not fade at the edge


@dataclass(frozen=True, eq=False)
class MovingObject:
    """A satellite or a meteor that moves along a great circle at a constant speed."""

    position: Vector  # the unit vector towards it at the time `tai`
    direction: Vector  # the unit vector along which it is then moving
    tai: float  # seconds since MJD 0
    speed_rad_s: float
    peak: float  # the height of its trail's cross-section, in nanomaggies a pixel, in every band
    defocus_px: float  # the diameter of its defocused image
    blink_period_px: float | None  # None if it shines steadily


@dataclass(frozen=True, kw_only=True)
class Run(Scan):
    """A simulated SDSS run, whose frames are drawn only when they are asked for.

    All bands of a field show the same sources, and so do the rows in which two fields overlap. The attributes of `Scan`
    say where and when the run is.

    Attributes
    ----------
    seed : int
        The seed of the sources and of the noise.
    seeing_px : float
        The FWHM of the stars.
    fields : range
        The fields in which `crossed` looks for trails.
    movers : tuple of MovingObject
        The objects that `with_object` has added.

    Examples
    --------
    >>> run = Run().with_object(Place("r", 3, 12), at=(1000, 700), angle_deg=20, peak=3)
    >>> paths = run.write(folder, run.crossed())
    """

    seed: int = 0
    seeing_px: float = 3.5
    fields: range = range(11, 31)
    movers: tuple[MovingObject, ...] = ()

    def with_object(
        self,
        place: Place,
        *,
        at: Point,
        angle_deg: float,
        peak: float,
        speed_deg_s: float = 0.5,
        distance_km: float = math.inf,
        blink_period_px: float | None = None,
        phase: float = 0.5,
    ) -> Self:
        """Return the run with one more moving object, which leaves a trail in every frame that it crosses.

        Parameters
        ----------
        place, at : Place, (x, y)
            A frame, and a pixel of it that the object passes.
        angle_deg : float
            Its heading there, from the frame's x axis towards the y axis.
        peak : float
            The height of the trail in sigma of that frame. The flux is the same in all bands, so against the noise it
            is six times fainter in z than in r.
        speed_deg_s : float
            A meteor moves at about 10 degrees a second, a low satellite at 0.5, a geostationary one at 0.004.
        distance_km : float
            Its distance, which sets how far it is out of focus.
        blink_period_px : float, optional
            If given, the trail is lit only for the first half of each period.
        phase : float
            The fraction of the exposure of the pixel `at` that is over when the object passes it.
        """
        mover = MovingObject(
            position=self.to_sky(place, at),
            direction=self.direction(place, at, angle_deg),
            tai=self.tai(place) + ROW_TIME_S * at[1] - (1 - phase) * EXPOSURE_S,
            speed_rad_s=math.radians(speed_deg_s),
            peak=peak * NOISE[place.band],
            defocus_px=sdss.sdss_defocus_px(distance_km),
            blink_period_px=blink_period_px,
        )
        return replace(self, movers=(*self.movers, mover))

    def crossed(self) -> list[Place]:
        """Return the frames in which any object leaves a trail."""
        places = itertools.starmap(Place, itertools.product(BANDS, range(1, 7), self.fields))
        return [place for place in places if any(self._lit_stretch(mover, place) for mover in self.movers)]

    def sky(self, place: Place) -> Sky:
        """Return one simulated frame, with the true values of its trails."""
        seed = np.random.SeedSequence([self.seed, self.run, BANDS.index(place.band), place.camcol, place.field])
        sky = Sky(seed=int(seed.generate_state(1)[0]), noise=NOISE[place.band], seeing_px=self.seeing_px)
        sky = sky.with_sources(self.sources(place))
        for mover in self.movers:
            if ends := self._lit_stretch(mover, place):
                peak, period_px = mover.peak / sky.noise, mover.blink_period_px
                sky = sky.with_trail(*ends, peak=peak, defocus_px=mover.defocus_px, blink_period_px=period_px)
        return sky

    def sources(self, place: Place) -> list[Source]:
        """Return the stars and galaxies of a frame, including those in the rows that it shares with the next field."""
        own, following = (self._own_sources(place.camcol, field) for field in (place.field, place.field + 1))
        shifted = [replace(source, y=source.y + FIELD_ROWS) for source in following]
        return own + [source for source in shifted if source.y < FRAME_SHAPE[0]]

    def write(self, folder: Path, places: Iterable[Place], *, compress: bool = True) -> list[Path]:
        """Write these frames, rounded as the archive's are, and their fields' catalogues. Return the frames' paths."""
        paths = []
        for place in places:
            write_photoobj(folder, self.sources(place), place, scan=self)
            paths.append(write_frame(folder, archive_pixels(self.sky(place)), place, scan=self, compress=compress))
        return paths

    def _own_sources(self, camcol: int, field: int) -> list[Source]:
        """Return the sources in a field's rows before the next field begins. They are the same at every call."""
        rng = np.random.default_rng([self.seed, self.run, camcol, field])
        shape, unit_flux = (FIELD_ROWS, FRAME_SHAPE[1]), star_flux(NOISE["r"], self.seeing_px)
        return random_stars(rng, shape, unit_flux) + random_galaxies(rng, shape, unit_flux)

    def _lit_stretch(self, mover: MovingObject, place: Place) -> tuple[Point, Point] | None:
        """Return the ends of an object's trail in a frame, or None if it leaves none there.

        In a drift scan each row has its own exposure, so the object marks a pixel only if it passes between 0 and
        `EXPOSURE_S` seconds before that row is read. Over one frame the path is straight and the speed constant, so
        the time until readout changes linearly along the path. The lit part, `first` to `last`, follows from its values
        at two points. It is then cut to the frame and its margin.
        """
        axes = self.axes(place)
        nearest = math.atan2(mover.direction @ axes[2], mover.position @ axes[2])
        reach = math.hypot(*FRAME_SHAPE) / 2 + 2 * MARGIN_PX
        angles = nearest + np.array([-reach, reach]) * sdss.PIXEL_RAD
        vectors = np.outer(np.cos(angles), mover.position) + np.outer(np.sin(angles), mover.direction)
        ends = sdss.project_onto_frame(axes, vectors)  # two points of the path, beyond opposite sides of the frame
        until_read = self.tai(place) + ROW_TIME_S * ends[:, 1] - (mover.tai + angles / mover.speed_rad_s)
        first, last = sorted((np.array([0, EXPOSURE_S]) - until_read[0]) / (until_read[1] - until_read[0]))
        origin, stride = tuple(ends[0]), tuple(ends[1] - ends[0])
        enters, leaves = span_inside(FRAME_SHAPE, origin, stride)
        if max(first, enters) >= min(last, leaves):
            return None
        enters, leaves = span_inside(FRAME_SHAPE, origin, stride, MARGIN_PX)
        start, end = ends[0] + np.outer([max(first, enters), min(last, leaves)], stride)
        return (float(start[0]), float(start[1])), (float(end[0]), float(end[1]))


def archive_pixels(sky: Sky) -> Image:
    """Return the pixels as the archive holds them: whole counts, calibrated for each column, with ten binary digits.

    The rounding changes the noise by under 1%. It makes a bz2 file about as large, and as slow to decompress, as a real
    one.
    """
    across = np.linspace(-1, 1, sky.shape[1], dtype=np.float32)
    flux_per_count = np.float32(sky.noise / NOISE_COUNTS) * (1 + across**2 / 50)
    subtracted_sky = np.linspace(0, 0.1, sky.shape[0], dtype=np.float32)[:, None]  # in counts
    counts = np.rint(sky.image / flux_per_count + subtracted_sky)
    mantissa, exponent = np.frexp((counts - subtracted_sky) * flux_per_count)
    return np.ldexp(np.rint(mantissa * 1024) / 1024, exponent)
