"""Naming a trail: the odds that each passing object drew it, against a line that nothing in the catalogue drew.

The odds are a likelihood ratio. The numerator is the probability density that the object leaves a trail at this
place, at this time, in this direction and of this length, times the chance that it is sunlit. The denominator is
the density of unrelated lines. Angles are in radians.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from lfda_stream.core.coordinates import Floats, Site, dot
from lfda_stream.core.frame import SECONDS_PER_DAY, FrameInfo
from lfda_stream.core.params import EventParams
from lfda_stream.events.arcs import Arcs, unit
from lfda_stream.events.detection import Detection, Identity
from lfda_stream.events.orbits.catalogue import MIXTURE_WEIGHTS, position_errors
from lfda_stream.events.orbits.passes import Ephemeris, Observer

ARCSEC: Final = math.radians(1 / 3600)
_WRONG_CLOCK_RATE = 0.05  # the fraction of clocks that are taken to be wrong by more than ``clock_error_s``
_MAX_CLOCK_ERROR_S = 120.0  # how wrong such a clock may be
_MAX_ORBIT_DELAY_S = 150.0  # how much further an object may be off its time, by its elements' errors
_POSITION_ERROR = 15 * ARCSEC  # mostly aberration, which moves the stars of a WCS and not the satellite
_ROTATION_ERRORS = {0.1: 0.55, 0.5: 0.4, 1.5: 0.05}  # sigmas in degrees, and weights: many a WCS is slightly rotated
_LENGTH_ERROR = 0.04  # the fraction by which a whole trail's length may differ from its object's motion, 1 sigma
_PARTLY_LIT_RATE = 0.1  # the fraction of trails that end early, in the Earth's shadow or in the noise
_SHADOW_BLUR_KM = 10  # the scale on which the air dims and bends sunlight at the shadow's edge
_UNRELATED_RATE = 0.1  # lines a second, for a radian of offset and one of angle: the catalogue's are a few times that
_UNRELATED_LENGTH_DENSITY = 0.3  # the probability density of the logarithm of an unrelated line's length
_UNRELATED_PAD_S, _CLOCK_PAD_S = 20, 10  # added to time windows, since an uncertain pass fits even a very short one
_MIN_ODDS = 1e-3  # an object with lower odds is dropped, as it can hardly change a name
_NAME_PROBABILITY = 0.9  # that an object must have to give its name, or several together to be listed as possible
_RIVAL_PROBABILITY = 0.03  # that an object must have to be in that list


class Match(NamedTuple):
    """One object that may have drawn a trail."""

    odds: float  # against an unrelated line
    identity: Identity  # the trail's columns, if this object is chosen


def matches(found: Detection, site: Site, ephemeris: Ephemeris, params: EventParams) -> list[Match]:
    """Return every object that fits a trail at all, with its odds. The trail's frame must have a WCS and a time."""
    fit = _Likelihood(found, site, ephemeris, params)
    if not fit.passes.row.size:
        return []
    right_clock, wrong_clock = fit.place_and_time()
    unrelated = _UNRELATED_RATE * (fit.closes.max() - fit.opens.min() + _UNRELATED_PAD_S)
    odds = (right_clock + wrong_clock) * fit.direction() * fit.length() * fit.sunlight() / unrelated
    clock_doubt = (wrong_clock > right_clock) & ((fit.seconds < fit.earliest) | (fit.seconds > fit.latest))
    fitting = np.flatnonzero(odds > _MIN_ODDS).tolist()
    return [Match(float(odds[at]), fit.identity(at, bool(clock_doubt[at]))) for at in fitting]


def name_event(pieces: Sequence[Sequence[Match]]) -> list[Identity]:
    """Return an identity for each piece of an event, from the `matches` of each.

    The pieces share the errors of their object's elements, so their odds are averaged and not multiplied. An object's
    probability is its odds over the sum of all odds, in which an unrelated line counts 1. If no one object is
    probable enough, but several together are, the event is ambiguous. Otherwise it gets empty identities.
    """
    odds: dict[int, float] = defaultdict(float)
    for match in (match for piece in pieces for match in piece):
        odds[match.identity.norad_id] += match.odds / len(pieces)
    total = 1 + sum(odds.values())
    ranked = sorted((n for n in odds if odds[n] > _RIVAL_PROBABILITY * total), key=lambda n: -odds[n])
    if ranked and odds[ranked[0]] >= _NAME_PROBABILITY * total:
        return _identities_as(pieces, ranked[0])
    if len(ranked) > 1 and 1 / total <= 1 - _NAME_PROBABILITY:
        return [Identity(possible_ids="|".join(map(str, ranked)), flags=("ambiguous",))] * len(pieces)
    return [Identity()] * len(pieces)


def _identities_as(pieces: Sequence[Sequence[Match]], norad_id: int) -> list[Identity]:
    """Return each piece's best match with one object. A piece that has none gets only its number and name."""
    own = [[match for match in piece if match.identity.norad_id == norad_id] for piece in pieces]
    name_only = Identity(norad_id=norad_id, satellite=next(filter(None, own))[0].identity.satellite)
    return [max(matches, key=lambda match: match.odds).identity if matches else name_only for matches in own]


def apparent_mag(info: FrameInfo, mag_per_arcsec: float, rate: float) -> float:
    """Return the magnitude of an object that moves `rate` radians a second, from that of an arcsecond of its trail.

    The zero point holds for a star, whose flux is gathered for the whole exposure. A satellite's flux in that time is
    spread over all the arcseconds that it moves, in the frame or not. The result is NaN without an exposure time.
    """
    moved_arcsec = rate / ARCSEC * (info.mjd_end - info.mjd_start) * SECONDS_PER_DAY
    return mag_per_arcsec - 2.5 * math.log10(moved_arcsec) if moved_arcsec > 0 else math.nan


class _Likelihood:
    """The passes near one trail, and the factors of each one's likelihood.

    Vectors are TEME, and seconds count from when the exposure of the trail's pixels began.

    Attributes
    ----------
    opens, closes : array
        When the exposure of each of the trail's two ends began and ended.
    angle, tangent
        The trail's length on the sky, and the unit vector along it.
    rate, heading, side : array
        For each pass: its speed in radians a second, and the unit vectors along and across its motion on the sky.
    miss, seconds : array
        The angle from each pass's path to the trail's middle, and when it comes nearest. That time is extrapolated,
        since a slow object may not have come nearest by the end of the times that were searched.
    earliest, latest : array
        The times between which an object must pass the middle, to be at each end while that is exposed.
    available_s : array
        The time from the opening of the end that an object reaches first to the closing of the other.
    """

    def __init__(self, found: Detection, site: Site, ephemeris: Ephemeris, params: EventParams) -> None:
        self.trail, self.info, self.params, self.catalogue = found.trail, found.info, params, ephemeris.catalogue
        self.arc = arc = Arcs.of([found])
        self.angle, start_s = float(arc.length[0]), arc.opens.min()
        self.observer = Observer(site, start_s / SECONDS_PER_DAY)
        self.opens, self.closes = arc.opens[0] - start_s, arc.closes[0] - start_s
        middle, self.tangent = self.observer.to_teme(np.vstack([arc.points_at(np.zeros(1)), arc.tangent]))

        margin_s = _MAX_CLOCK_ERROR_S + _MAX_ORBIT_DELAY_S
        self.passes = ephemeris.passes(self.observer, middle, self.opens.min() - margin_s, self.closes.max() + margin_s)
        self.rate, self.heading = self.passes.rate, unit(self.passes.motion)
        self.side = np.cross(self.passes.direction, self.heading)
        self.miss, self.seconds = dot(middle, self.side), self.passes.seconds + dot(middle, self.heading) / self.rate

        forwards = (self.heading @ self.tangent > 0)[:, None]  # the ends are put in the order of each object's motion
        opens, closes = (np.where(forwards, times, times[::-1]) for times in (self.opens, self.closes))
        to_middle_s = np.outer(self.angle / self.rate / 2, [1, -1])
        self.earliest, self.latest = np.sort([(opens + to_middle_s).max(1), (closes + to_middle_s).min(1)], axis=0)
        self.available_s = closes[:, 1] - opens[:, 0]

    def place_and_time(self) -> tuple[Floats, Floats]:
        """Return the density of each miss times the chance of passing in the exposure, for a right and a wrong clock.

        An object that is late in its orbit also passes to one side, because the Earth has turned the site meanwhile.
        Each second of lateness shifts its path by the angle `drift` and its pass by `delay` seconds. The miss and
        the time of the pass are therefore a correlated Gaussian pair, and the time is taken conditional on the miss.
        This is summed over the mixtures of errors, on the axes (pass, error along the track, error across it).

        A wrong clock is equally likely to have any error up to the largest. Its chance is that of passing within that
        wide window, times the fraction of the window that fits the exposure.
        """
        passes, clock_s = self.passes, self.params.clock_error_s
        across_errors, along_errors = position_errors(self.catalogue, passes.row, self.observer.mjd)
        late_s = (along_errors.sigmas / passes.speed_km_s[:, None])[:, :, None]
        aside_km = np.hypot(across_errors.sigmas, self.observer.site.error_km)
        aside = np.hypot(aside_km / passes.range_km[:, None], self._middle_error())[:, None, :]
        drift = -dot(passes.orbital_motion, self.side)[:, None, None]
        delay = (dot(passes.orbital_motion, self.heading) / self.rate)[:, None, None]
        miss, rate = self.miss[:, None, None], self.rate[:, None, None]
        miss_variance = (drift * late_s) ** 2 + aside**2
        density = np.outer(MIXTURE_WEIGHTS, MIXTURE_WEIGHTS) * _normal(miss, np.sqrt(miss_variance))
        mean_s = self.seconds[:, None, None] + delay * miss * drift * late_s**2 / miss_variance
        sigma_s = np.sqrt((delay * late_s * aside) ** 2 / miss_variance + (aside / rate) ** 2 + clock_s**2 / 4)

        def within(margin_s: float) -> Floats:
            low, high = (self.earliest - margin_s)[:, None, None], (self.latest + margin_s)[:, None, None]
            return (density * (ndtr((high - mean_s) / sigma_s) - ndtr((low - mean_s) / sigma_s))).sum((1, 2))

        window_s = self.latest - self.earliest + 2 * clock_s
        widest_s = _MAX_CLOCK_ERROR_S + self.angle / self.rate.max() / 2
        wrong_clock = _WRONG_CLOCK_RATE * within(widest_s) * (window_s + _CLOCK_PAD_S) / (window_s + 2 * widest_s)
        return within(clock_s), wrong_clock

    def _middle_error(self) -> float:
        """Return the error of the trail's middle across it, 1 sigma.

        ``wcs_error_px`` is a limit, and so is the bow c L² / 8 that ``max_curvature`` allows. Half of each is taken.
        """
        unseen_bow = self.params.max_curvature * self.angle**2 / 16
        return math.hypot(_POSITION_ERROR, self.params.wcs_error_px * float(self.arc.pixel[0]) / 2, unseen_bow)

    def direction(self) -> Floats:
        """Return the density of the angle between the trail and each motion, given the errors of its ends and WCS."""
        offset = np.arcsin(np.clip(self.side @ self.tangent, -1, 1))
        from_ends = float(self.arc.error[0]) / self.angle
        terms = [(math.hypot(from_ends, math.radians(error)), weight) for error, weight in _ROTATION_ERRORS.items()]
        return sum(weight * _normal(offset, sigma) for sigma, weight in terms)  # type: ignore[return-value]

    def length(self) -> Floats:
        """Return how much likelier the trail's length is for each object than for an unrelated line.

        No trail is longer than its object moves in the exposure, with 3 sigma of grace. One that has both ends in
        the frame should be just that long, unless it was only partly lit. The error of the logarithm grows for a
        short trail, whose ends are each uncertain by a FWHM, and for a long one, along which the speed changes.
        """
        if not (self.closes > self.opens).all():
            return np.ones(len(self.rate))  # the header gives no exposure time
        excess = np.log(self.angle / (self.rate * np.maximum(self.available_s, 1e-3)))
        error = math.hypot(_LENGTH_ERROR, 2 * np.nan_to_num(self.trail.fwhm_px) / self.trail.length_px, self.angle / 4)
        not_longer = ndtr(3 - excess / error)
        if "end_at_edge" in self.trail.flags:
            return not_longer
        fully_lit = (1 - _PARTLY_LIT_RATE) * _normal(excess, error) / _UNRELATED_LENGTH_DENSITY
        return _PARTLY_LIT_RATE * not_longer + fully_lit

    def sunlight(self) -> Floats:
        """Return the chance that each object is sunlit: a logistic step, which is 0.95 at the edge of the umbra.

        Only the trail's middle is tested, so the step is widened by an eighth of the trail's length in km.
        """
        width_km = _SHADOW_BLUR_KM + self.angle * self.passes.range_km / 8
        return expit(self.passes.sunlit_km / width_km + 3)

    def identity(self, at: int, clock_doubt: bool) -> Identity:
        """Return the trail's identity, supposing that the pass with the index `at` drew it."""
        row = self.passes.row[at]
        mag_per_arcsec = self.info.mag_per_arcsec(self.trail.flux, self.trail.length_px)
        return Identity(
            norad_id=int(self.catalogue.norad_id[row]),
            satellite=self.catalogue.name_of(row),
            range_km=float(self.passes.range_km[at]),
            miss_arcsec=float(abs(self.miss[at]) / ARCSEC),
            time_offset_s=float(self.seconds[at]),
            elements_age_days=float(abs(self.observer.mjd - self.catalogue.epoch_mjd[row])),
            apparent_mag=apparent_mag(self.info, mag_per_arcsec, float(self.rate[at])),
            flags=("clock_doubt",) if clock_doubt else (),
        )


def _normal(value: Floats, sigma: Floats | float) -> Floats:
    """Return the probability density of a Gaussian with a mean of zero."""
    return np.exp(-0.5 * (value / sigma) ** 2) / (math.sqrt(2 * math.pi) * sigma)
