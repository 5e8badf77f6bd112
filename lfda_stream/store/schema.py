"""The keys of every record that a store keeps as JSON.

These keys are the format on the disk, and later releases must read them. A record's attributes have the same names,
unless ``renamed`` gives another. To rename an attribute, keep its key and list the new name there. To add a key, give
its attribute a default, which older stores then get. Parameters are stored under their public names (`Params.to_dict`).
"""

from collections.abc import Mapping
from typing import Any, Final


class Schema:
    """The stored keys of one kind of record, in the order in which they are written.

    Parameters
    ----------
    keys : str
        The keys, separated by spaces.
    renamed : dict, optional
        The attribute's name for each key that is spelt differently.
    """

    def __init__(self, keys: str, renamed: Mapping[str, str] | None = None) -> None:
        self._attributes = {key: (renamed or {}).get(key, key) for key in keys.split()}

    def encode(self, record: object) -> dict[str, Any]:
        """Return a record's values by their stored keys."""
        return {key: getattr(record, attribute) for key, attribute in self._attributes.items()}

    def decode(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return stored values as the arguments of their record's class. An unknown key raises a KeyError."""
        return {self._attributes[key]: value for key, value in stored.items()}


FAILURE: Final = Schema("path cause message")

# The plan, and the attributes of a finished shard.
SHARD_PLAN: Final = Schema("paths options mask codec twins retries stamp", {"twins": "same_name_shards"})
READ_OPTIONS: Final = Schema("catalog columns hdu ignore flags utc_offset")
SHARD_SUMMARY: Final = Schema(
    "stamp groups masks mjd_range files failures warnings without_image without_sky repeats repeated has_spare "
    "digests repeated_shards amendments",
    {"has_spare": "has_backup"},
)

# A frame. Its header is long and seldom needed, so a shard keeps that in an array of its own.
FRAME_INFO: Final = Schema(
    "source path hdu plane height width band run camcol field mjd_start mjd_end row_time_s wcs header pixel_scale "
    "ra dec radius_deg zero_point nanomaggies aperture_m obstruction_m mask_kind warnings pixel_digest "
    "top_down is_block mjd_local start_in_file_s"
)
STORED_FRAME: Final = Schema("frame_id dtype objects frame_times_s")

# Results. A trail's curves are a document of their own, and its ends on the sky are its detection's `sky_ends`.
OUTCOME: Final = Schema("frame_id outcome reason noise seeing_px unmasked_px crowded trailed_stars camera")
DETECTION: Final = Schema("trail_id frame_id shard seeing_px trail sky_ends classification camera identity")
TRAIL: Final = Schema("x1 y1 x2 y2 fwhm_px snr flux found_by flags rejected_by bow_px confidence t1_s t2_s")
CURVE: Final = Schema("position value error")
CLASSIFICATION: Final = Schema("kind distance_km distance_err_km distance_min_km fit_chi2 blink_period_px flags")
IDENTITY: Final = Schema(
    "norad_id satellite range_km miss_arcsec time_offset_s elements_age_days apparent_mag possible_ids flags"
)

# An entry of the shard that `watch` keeps open.
STAGED_FILE: Final = Schema(
    "path fingerprint frames failure has_images passed_over repeated amendments", {"passed_over": "skipped"}
)
STAGED_FRAME: Final = Schema("frame_id info dtype objects image_file mask_chunks object_chunks frame_times_s")
