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
from lfda_stream.simulate.stars_and_galaxies import Source, random_galaxies, random_stars, star_flux

NOISE = {"u": 0.05, "g": 0.02, "r": 0.027, "i": 0.045, "z": 0.17}  # nanomaggies, typical of the survey
NOISE_COUNTS = 5.0
MARGIN_PX = 20  # a trail is drawn this far beyond the frame, so that it does not fade at the edge


@dataclass(frozen=True, eq=False)
class Mover:
    """An object that passes `position` at the time `tai`, heading along the great circle of `direction`."""

    position: Vector
    direction: Vector
    tai: float
    speed_rad_s: float
    peak: float  # nanomaggies a pixel, in every band
    defocus_px: float
    blink_period_px: float | None


@dataclass(frozen=True, kw_only=True)
class Run(Scan):
    """A scan's frames, each simulated only when it is asked for. All bands and overlaps show the same sources.

    Examples
    --------
    >>> run = Run().with_object(Place("r", 3, 12), at=(1000, 700), angle_deg=20, peak=3)
    >>> paths = run.write(folder, run.crossed())
    """

    seed: int = 0
    seeing_px: float = 3.5
    fields: range = range(11, 31)
    movers: tuple[Mover, ...] = ()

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
        """Add an object that passes the pixel `at` of one frame, when the share `phase` of its exposure is over.

        `angle_deg` is its heading from that frame's x axis towards the y axis, and `peak` is in sigma of that
        frame. It has the same flux in all bands, so it is six times fainter against the noise in z than in r.
        A meteor moves at about 10 degrees a second, a low satellite at 0.5, a geostationary one at 0.004.
        """
        mover = Mover(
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
        """The frames in which any object leaves a trail."""
        places = itertools.starmap(Place, itertools.product(BANDS, range(1, 7), self.fields))
        return [place for place in places if any(self._lit_stretch(mover, place) for mover in self.movers)]

    def sky(self, place: Place) -> Sky:
        """One frame, with the truth of its trails."""
        seed = np.random.SeedSequence([self.seed, self.run, BANDS.index(place.band), place.camcol, place.field])
        sky = Sky(seed=int(seed.generate_state(1)[0]), noise=NOISE[place.band], seeing_px=self.seeing_px)
        sky = sky.with_sources(self.sources(place))
        for mover in self.movers:
            if ends := self._lit_stretch(mover, place):
                shape = {"defocus_px": mover.defocus_px, "blink_period_px": mover.blink_period_px}
                sky = sky.with_trail(*ends, peak=mover.peak / sky.noise, **shape)  # type: ignore[arg-type]
        return sky

    def sources(self, place: Place) -> list[Source]:
        """The stars and galaxies of a field, with those that it shares with the next."""
        shared = [replace(s, y=s.y + FIELD_ROWS) for s in self._own_sources(place.camcol, place.field + 1)]
        return self._own_sources(place.camcol, place.field) + [s for s in shared if s.y < FRAME_SHAPE[0]]

    def write(self, folder: Path, places: Iterable[Place], *, compress: bool = True) -> list[Path]:
        """Write these frames, rounded as the archive's are, and their fields' catalogues; return the frames' paths."""
        paths = []
        for place in places:
            write_photoobj(folder, self.sources(place), place, scan=self)
            paths.append(write_frame(folder, archive_pixels(self.sky(place)), place, scan=self, compress=compress))
        return paths

    def _own_sources(self, camcol: int, field: int) -> list[Source]:
        rng = np.random.default_rng([self.seed, self.run, camcol, field])
        shape, unit_flux = (FIELD_ROWS, FRAME_SHAPE[1]), star_flux(NOISE["r"], self.seeing_px)
        return random_stars(rng, shape, unit_flux) + random_galaxies(rng, shape, unit_flux)

    def _lit_stretch(self, mover: Mover, place: Place) -> tuple[Point, Point] | None:
        """The part of an object's path that it covered while those rows of the frame were being exposed."""
        axes = self.axes(place)
        nearest = math.atan2(mover.direction @ axes[2], mover.position @ axes[2])
        reach = math.hypot(*FRAME_SHAPE) / 2 + 2 * MARGIN_PX
        angles = nearest + np.array([-reach, reach]) * sdss.PIXEL_RAD
        ends = sdss.to_pixels(
            axes, np.outer(np.cos(angles), mover.position) + np.outer(np.sin(angles), mover.direction)
        )
        # Over one frame the path is straight and even, so a pixel's place in its own exposure is linear along it.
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
    """Pixels as the archive holds them: whole counts, calibrated for each column, cut to ten binary digits.

    It changes the noise by under 1%, and brings the size of a bz2 file, and its time to unpack, near the real ones.
    """
    across = np.linspace(-1, 1, sky.shape[1], dtype=np.float32)
    count = np.float32(sky.noise / NOISE_COUNTS) * (1 + across**2 / 50)
    level = np.linspace(0, 0.1, sky.shape[0], dtype=np.float32)[:, None]  # the sky that was subtracted, in counts
    mantissa, exponent = np.frexp((np.rint(sky.image / count + level) - level) * count)
    return np.ldexp(np.rint(mantissa * 1024) / 1024, exponent)
