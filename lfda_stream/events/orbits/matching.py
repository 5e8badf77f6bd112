"""The odds that each passing object drew a trail, against a line that nothing in the catalogue drew."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy.special import expit, ndtr

from lfda_stream.core.arrays import Flags
from lfda_stream.core.coordinates import Floats, Site, dot
from lfda_stream.core.frame import SECONDS_PER_DAY, FrameInfo
from lfda_stream.core.params import EventParams
from lfda_stream.events.arcs import Arcs, Sighting, unit
from lfda_stream.events.detection import Identity
from lfda_stream.events.orbits.catalogue import SHARES, errors_of
from lfda_stream.events.orbits.passes import Ephemeris, Observer, Passes
from lfda_stream.events.prediction import points_on

ARCSEC: Final = math.radians(1 / 3600)
MAX_CLOCK_ERROR_S: Final = 120.0
_WRONG_CLOCKS = 0.05  # their share
_LATEST_S = 150.0  # how much further an object may be off its time, by its elements' errors
_POSITION_ERROR = 15 * ARCSEC  # mostly aberration, which moves the stars of a WCS and not the satellite
_TURN_ERRORS = {0.1: 0.55, 0.5: 0.4, 1.5: 0.05}  # degrees, and their shares: many a WCS is a little turned
_LENGTH_ERROR = 0.04
_PARTLY_LIT = 0.1  # the share of trails that end early, in a shadow or in the noise
_ANY_LENGTH = 0.3  # the density of the logarithm of an unknown line's length
_STRAY_LINES = 0.1  # in a second, for a radian of offset and one of angle: the catalogue's own are a few times that
_LEAST_ODDS = 1e-3


@dataclass(frozen=True)
class Match:
    """One object that may have drawn a trail."""

    odds: float
    identity: Identity


def matches(sighting: Sighting, site: Site, ephemeris: Ephemeris, params: EventParams) -> list[Match]:
    """Every object that fits a trail at all. Its frame must have a WCS and a time."""
    track = _Track(sighting, site, params)
    reach_s = MAX_CLOCK_ERROR_S + _LATEST_S
    passes = ephemeris.passes(track.observer, track.middle, track.opens.min() - reach_s, track.closes.max() + reach_s)
    if not passes.row.size:
        return []
    fit = _Fit(track, passes, ephemeris)
    on_time, off_time = fit.place_and_time()
    strays = _STRAY_LINES * (track.closes.max() - track.opens.min() + 20)
    odds = (on_time + off_time) * fit.direction() * fit.length() * fit.sunlight() / strays
    doubted = (off_time > on_time) & fit.outside_exposure()
    fitting = np.flatnonzero(odds > _LEAST_ODDS).tolist()
    return [Match(float(odds[at]), fit.identity(at, bool(doubted[at]))) for at in fitting]


def apparent_mag(info: FrameInfo, mag_per_arcsec: float, rate: float) -> float:
    """A star's light is gathered for the whole exposure; a satellite's is spread over the arcseconds that it moves."""
    moved_arcsec = rate / ARCSEC * (info.mjd_end - info.mjd_start) * SECONDS_PER_DAY
    return mag_per_arcsec - 2.5 * math.log10(moved_arcsec) if moved_arcsec > 0 else math.nan


class _Track:
    """A trail on the observer's sky. Seconds count from the start of the exposure of its pixels."""

    def __init__(self, sighting: Sighting, site: Site, params: EventParams) -> None:
        self.trail, self.info, self.params = sighting.trail, sighting.info, params
        arc = Arcs.of([sighting])
        start_s = arc.opens.min()
        self.observer = Observer(site, start_s / SECONDS_PER_DAY)
        self.opens, self.closes = arc.opens[0] - start_s, arc.closes[0] - start_s
        self.middle, self.ahead = self.observer.to_teme(np.vstack([points_on(arc, np.zeros(1)), arc.ahead]))
        self.length, self.end_error = float(arc.length[0]), float(arc.error[0]) / 2
        unseen_bow = params.max_curvature * self.length**2 / 16
        self.error = math.hypot(_POSITION_ERROR, params.wcs_error_px * float(arc.pixel[0]) / 2, unseen_bow)


class _Fit:
    """How well each pass fits a track. Each method gives a factor of the likelihood."""

    def __init__(self, track: _Track, passes: Passes, ephemeris: Ephemeris) -> None:
        self.track, self.passes, self.catalogue = track, passes, ephemeris.catalogue
        self.rate, self.heading = passes.rate, unit(passes.motion)
        self.side = np.cross(passes.direction, self.heading)
        self.miss = dot(track.middle, self.side)
        self.across_errors, self.along_errors = errors_of(ephemeris.catalogue, passes.row, track.observer.mjd)
        forwards = (self.heading @ track.ahead > 0)[:, None]
        # Those of the end that it reaches first, and of the other.
        self.opens, self.closes = (np.where(forwards, times, times[::-1]) for times in (track.opens, track.closes))
        half = np.outer(track.length / self.rate / 2, [1, -1])
        self.earliest, self.latest = np.sort([(self.opens + half).max(1), (self.closes + half).min(1)], axis=0)
        # At the end of the times searched, a slow object has not yet come nearest.
        self.seconds = passes.seconds + dot(track.middle, self.heading) / self.rate

    def place_and_time(self) -> tuple[Floats, Floats]:
        """The density of its miss, and the chance that it passed in the exposure: by a right clock, and by a wrong one.

        An object that is late also passes to one side, since the site has moved on. So the two go together.
        The axes are (pass, error along the track, error across it).
        """
        passes, track = self.passes, self.track
        late_s = (self.along_errors.sigmas / passes.speed_km_s[:, None])[:, :, None]
        aside_km = np.hypot(self.across_errors.sigmas, track.observer.site.error_km)
        aside = np.hypot(aside_km / passes.range_km[:, None], track.error)[:, None, :]
        drift, delay = (
            each[:, None, None]
            for each in (-dot(passes.advance, self.side), dot(passes.advance, self.heading) / self.rate)
        )
        miss = self.miss[:, None, None]
        variance = (drift * late_s) ** 2 + aside**2
        density = np.outer(SHARES, SHARES) * _normal(miss, np.sqrt(variance))
        moment = self.seconds[:, None, None] + delay * miss * drift * late_s**2 / variance
        clock_s = track.params.clock_error_s
        sigma_s = np.sqrt(
            (delay * late_s * aside) ** 2 / variance + (aside / self.rate[:, None, None]) ** 2 + clock_s**2 / 4
        )

        def within(margin_s: float) -> Floats:
            low, high = (self.earliest - margin_s)[:, None, None], (self.latest + margin_s)[:, None, None]
            return (density * (ndtr((high - moment) / sigma_s) - ndtr((low - moment) / sigma_s))).sum((1, 2))

        allowed_s = self.latest - self.earliest + 2 * clock_s
        widest_s = MAX_CLOCK_ERROR_S + track.length / self.rate.max() / 2
        return within(clock_s), _WRONG_CLOCKS * within(widest_s) * (allowed_s + 10) / (allowed_s + 2 * widest_s)

    def outside_exposure(self) -> Flags:
        return (self.seconds < self.earliest) | (self.seconds > self.latest)

    def direction(self) -> Floats:
        turn = np.arcsin(np.clip(self.side @ self.track.ahead, -1, 1))
        own = 2 * self.track.end_error / self.track.length
        return sum(share * _normal(turn, math.hypot(own, math.radians(error))) for error, share in _TURN_ERRORS.items())  # type: ignore[return-value]

    def length(self) -> Floats:
        """No trail is longer than its object moves; and with both ends in the frame, it should be just as long."""
        track = self.track
        lit_s = self.closes[:, 1] - self.opens[:, 0]
        if not (track.closes > track.opens).all():
            return np.ones(len(lit_s))  # the header gives no exposure time
        excess = np.log(track.length / (self.rate * np.maximum(lit_s, 1e-3)))
        error = math.hypot(
            _LENGTH_ERROR, 2 * np.nan_to_num(track.trail.fwhm_px) / track.trail.length_px, track.length / 4
        )
        no_longer = ndtr(3 - excess / error)
        if "end_at_edge" in track.trail.flags:
            return no_longer
        return _PARTLY_LIT * no_longer + (1 - _PARTLY_LIT) * _normal(excess, error) / _ANY_LENGTH

    def sunlight(self) -> Floats:
        """The air dims and bends the light for some tens of kilometres about the shadow's edge."""
        margin_km = 10 + self.track.length * self.passes.range_km / 8
        return expit(self.passes.sunlit_km / margin_km + 3)

    def identity(self, at: int, clock_doubt: bool) -> Identity:
        track, row = self.track, self.passes.row[at]
        norad_id = int(self.catalogue.norad_id[row])
        mag_per_arcsec = track.info.mag_per_arcsec(track.trail.flux, track.trail.length_px)
        return Identity(
            norad_id=norad_id,
            satellite=self.catalogue.names.get(norad_id, ""),
            range_km=float(self.passes.range_km[at]),
            miss_arcsec=float(abs(self.miss[at]) / ARCSEC),
            time_offset_s=float(self.seconds[at]),
            elements_age_days=float(abs(track.observer.mjd - self.catalogue.epoch_mjd[row])),
            apparent_mag=apparent_mag(track.info, mag_per_arcsec, float(self.rate[at])),
            flags=("clock_doubt",) if clock_doubt else (),
        )


def _normal(value: Floats, sigma: Floats | float) -> Floats:
    return np.exp(-0.5 * (value / sigma) ** 2) / (math.sqrt(2 * math.pi) * sigma)


# From the matches of an event's pieces to one name, or to none.

SURE = 0.9  # the chance that a name must have
_RIVAL = 0.03  # the least chance of an object that is said to fit too


def name_event(pieces: Sequence[Sequence[Match]]) -> list[Identity]:
    """An identity for each piece. They share their object's errors, so their odds are averaged, not multiplied."""
    odds: dict[int, float] = defaultdict(float)
    for match in (match for piece in pieces for match in piece):
        odds[match.identity.norad_id] += match.odds / len(pieces)
    total = 1 + sum(odds.values())
    ranked = [number for number in sorted(odds, key=lambda number: -odds[number]) if odds[number] > _RIVAL * total]
    if ranked and odds[ranked[0]] >= SURE * total:
        return _as_named(pieces, ranked[0])
    if len(ranked) > 1 and 1 / total <= 1 - SURE:
        return [Identity(possible_ids="|".join(map(str, ranked)), flags=("ambiguous",))] * len(pieces)
    return [Identity()] * len(pieces)


def _as_named(pieces: Sequence[Sequence[Match]], norad_id: int) -> list[Identity]:
    own = [[match for match in piece if match.identity.norad_id == norad_id] for piece in pieces]
    bare = Identity(norad_id=norad_id, satellite=next(filter(None, own))[0].identity.satellite)
    return [max(matches, key=lambda match: match.odds).identity if matches else bare for matches in own]
