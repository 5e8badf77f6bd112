"""The Rubin Observatory's pipeline, whatever the camera. Its masks name their own bits."""

import re

from lfda_stream.instruments.header import Header
from lfda_stream.instruments.instrument import FlagRule

_BAD_PLANES = ("BAD", "NO_DATA", "HOT", "COLD", "NONFUNC", "MISSING_DATA")  # SPHEREx names its flags the same way


def named_flags(header: Header) -> FlagRule | None:
    """From the values in MSKMnnnn or, in older files, the bit numbers in MP_NAME. None for another pipeline's mask."""
    planes = {}
    for key in header.values:
        if re.fullmatch(r"MSKN\d{4}", key):
            planes[header.text(key).upper()] = header.integer(f"MSKM{key[4:]}") or 0
        elif key.startswith("MP_") and (bit := header.integer(key)) is not None and 0 <= bit < 63:
            planes[key[3:]] = 1 << bit
    return FlagRule(bits=sum({planes.get(name, 0) for name in _BAD_PLANES})) if planes else None
