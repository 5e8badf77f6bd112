"""The columns of every table, and the row of a trail. A new column goes at the end of its table."""

import math
from dataclasses import dataclass
from typing import Any, Final

from lfda_stream.core.errors import printable
from lfda_stream.core.frame import UNKNOWN, FrameInfo
from lfda_stream.events.detection import Detection

Row = dict[str, Any]  # None stands for an unknown value


@dataclass(frozen=True)
class Column:
    """A column's name, Python type and unit, and the format that keeps a number's significant digits."""

    name: str
    kind: type
    unit: str = ""
    format: str = ""


def _columns(names: str, kind: type = str, unit: str = "", format: str = "") -> list[Column]:
    return [Column(name, kind, unit, format) for name in names.split()]


_PLACE = [*_columns("frame_id source"), *_columns("hdu run camcol field", int), *_columns("band")]
_TIMES = _columns("mjd_start mjd_end", float, "d", ".8f")
_OBJECT = [
    *_columns("norad_id", int),
    *_columns("satellite"),
    *_columns("range_km", float, "km", ".1f"),
    *_columns("time_offset_s", float, "s", ".2f"),
    *_columns("elements_age_days", float, "d", ".2f"),
]

TRAIL_COLUMNS: Final = [
    *_columns("trail_id"),
    *_PLACE,
    *_columns("x1 y1 x2 y2", float, "pix", ".2f"),
    *_columns("ra1 dec1 ra2 dec2", float, "deg", ".7f"),
    *_TIMES,
    *_columns("length_px fwhm_px", float, "pix", ".2f"),
    *_columns("snr", float, format=".2f"),
    *_columns("flux", float, format=".6g"),
    *_columns("mag_per_arcsec", float, "mag", ".3f"),
    *_columns("found_by flags event_id kind"),
    *_columns("distance_km distance_err_km distance_min_km", float, "km", ".1f"),
    *_columns("fit_chi2", float, format=".2f"),
    *_columns("blink_period_px", float, "pix", ".1f"),
    *_columns("plane", int),
    *_columns("rejected_by"),
    *_columns("bow_px", float, "pix", ".2f"),
    *_columns("confidence", float, format=".3f"),
    *_OBJECT,
    *_columns("miss_arcsec", float, "arcsec", ".1f"),
    *_columns("apparent_mag", float, "mag", ".2f"),
    *_columns("possible_ids"),
    *_columns("mjd1 mjd2", float, "d", ".8f"),
    *_columns("speed_px_s", float, "pix / s", ".2f"),
]
UNSEEN_COLUMNS: Final = [
    *_PLACE,
    *_columns("plane", int),
    *_OBJECT,
    *_columns("time_error_s", float, "s", ".2f"),
    *_columns("x1 y1 x2 y2", float, "pix", ".1f"),
    *_columns("speed_arcsec_s", float, "arcsec / s", ".1f"),
    *_columns("limit_flux", float, format=".4g"),
    *_columns("limit_mag", float, "mag", ".2f"),
    *_columns("unnamed_trails", int),
]
FRAME_COLUMNS: Final = [
    *_PLACE,
    *_columns("plane", int),
    *_columns("outcome reason"),
    *_columns("trails", int),
    *_TIMES,
    *_columns("ra dec", float, "deg", ".7f"),
    *_columns("noise", float, format=".6g"),
    *_columns("seeing_px", float, "pix", ".2f"),
    *_columns("seeing_arcsec", float, "arcsec", ".2f"),
    *_columns("height width unmasked_px", int, "pix"),
    *_columns("unmasked_deg2", float, "deg2", ".6g"),
    *_columns("mask_kind flags path"),
]
FETCH_COLUMNS: Final = [*_columns("source"), *_columns("run camcol field", int), *_columns("band event_ids")]
COMPLETENESS_COLUMNS: Final = [
    *_columns("fwhm_px length_px", float, "pix", "g"),
    *_columns("peak", float, format="g"),
    *_columns("mag_per_arcsec", float, "mag", ".2f"),
    *_columns("injected recovered", int),
    *_columns("share low high", float, format=".3f"),
]
VERDICT_COLUMN: Final = Column("verdict", str)


def make_row(columns: list[Column], values: dict[str, Any]) -> Row:
    """Return the values of these columns, in their order and with None for the unknown ones."""
    return {column.name: _cell(values.get(column.name), column.kind) for column in columns}


def values_of(record: object, names: str) -> dict[str, Any]:
    """Return a record's values for the named columns. An attribute that has been renamed fails here, and loudly."""
    return {name: getattr(record, name) for name in names.split()}


def frame_values(frame_id: str, info: FrameInfo) -> dict[str, Any]:
    """Return the values of the columns that say which frame a row is about."""
    return {"frame_id": frame_id} | values_of(info, "source hdu plane run camcol field band")


def trail_row(found: Detection) -> Row:
    """Return the row of a trail, or of a rejected candidate."""
    trail, info = found.trail, found.info
    values = frame_values(found.frame_id, info) | values_of(found, "trail_id event_id")
    values |= values_of(trail, "x1 y1 x2 y2 length_px fwhm_px snr flux found_by rejected_by bow_px confidence")
    values |= {"speed_px_s": trail.speed_px_s} | dict(zip(("mjd1", "mjd2"), found.end_mjds, strict=True))
    values |= values_of(
        found.classification, "kind distance_km distance_err_km distance_min_km fit_chi2 blink_period_px"
    )
    values |= values_of(
        found.identity,
        "norad_id satellite range_km time_offset_s elements_age_days miss_arcsec apparent_mag possible_ids",
    )
    if found.identity.is_named or found.identity.possible_ids:
        values["kind"] = "satellite"
    values |= zip(("ra1", "dec1", "ra2", "dec2"), found.sky_ends, strict=True)
    values["mjd_start"], values["mjd_end"] = info.window(trail.y1, trail.y2)
    values["mag_per_arcsec"] = info.mag_per_arcsec(trail.flux, trail.length_px)
    values["flags"] = "|".join(found.flags)
    return make_row(TRAIL_COLUMNS, values)


def _cell(value: Any, kind: type) -> Any:
    """Return a value as its column's type, or None if it is empty, not finite or `UNKNOWN`."""
    if value is None:
        return None
    if kind is str:
        return printable(value) or None
    return kind(value) if math.isfinite(value) and (kind is float or value != UNKNOWN) else None
