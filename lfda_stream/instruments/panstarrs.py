"""Pan-STARRS 1, after the notes on its second data release."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.site import Site
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.instrument import FlagRule, Instrument

# Detector 1, flat 2, dark 4, blank 8. Streaks, and what was spoilt by taking them out, are 2048 and up.
PAN_STARRS = Instrument(
    marks=({"FPA.TELESCOPE": "PS[12]"}, {"PSCAMERA": "GPC[12]"}, {"SKYCELL": r"skycell\..*"}, {"MSKNAM00": "DETECTOR"}),
    file_name=r"rings\.v3\.skycell\.",
    flags=FlagRule(bits=1 | 2 | 4 | 8),
    band_keys=("FPA.FILTER",),
    band_suffix=r"\.\d+",  # as in "g.00000"
    time_scale="TAI",
    site=Site(20.7071, -156.2559, 3048),
)


def linear_flux(values: NDArray[Any], header: Header) -> NDArray[Any]:
    """Undo the asinh scaling of a stack. Any other image is given back as it is."""
    softening, offset = header.number("BSOFTEN"), header.number("BOFFSET")
    if not (softening > 0 and math.isfinite(offset)):
        return values
    with np.errstate(over="ignore"):
        return (offset + 2 * softening * np.sinh(0.4 * math.log(10) * values.astype(float))).astype(np.float32)
