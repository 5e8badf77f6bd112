"""Telling which frames the same pixels took."""

from lfda_stream.core.frame import UNKNOWN, FrameInfo
from lfda_stream.instruments.header import Header

_NAMING_KEYS = ("TELESCOP", "INSTRUME", "CAMERA", "DETECTOR", "CCDNUM", "CCDID", "SITENAME", "STATION")


def camera_of(info: FrameInfo) -> str:
    """A name for a frame's detector. Cameras whose headers and sizes agree share one."""
    if info.camcol != UNKNOWN:
        return f"SDSS {info.camcol}{info.band}"
    header = Header.parse(info.header.encode())
    names = [str(header.values[key]).strip() for key in _NAMING_KEYS if key in header.values]
    return " ".join([*names, f"{info.width}x{info.height}[{info.hdu}]"])
