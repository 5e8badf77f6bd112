"""The formats of input files, and how their names and their first bytes tell them apart."""

import re
from typing import Final

from lfda_stream.core.errors import InputError

FITS, JPEG, PNG, TIFF, BMP, VIDEO = "fits", "jpeg", "png", "tiff", "bmp", "video"
XISF, RAW, HEIF = "xisf", "raw", "heif"  # which are recognised, and not read
PICTURES: Final = (JPEG, PNG, TIFF, BMP)
IN_FOLDERS: Final = (FITS, JPEG, PNG, TIFF, VIDEO)  # a BMP in a camera's folder is its mask
SIGNATURE_BYTES: Final = 16  # enough for `format_of_content`

_SUFFIXES: Final = {
    FITS: "fits fit fts fz",
    JPEG: "jpg jpeg jpe jfif",
    PNG: "png",
    TIFF: "tif tiff",
    BMP: "bmp",
    VIDEO: "mp4 m4v mov avi mkv webm",
    XISF: "xisf",
    RAW: "cr2 cr3 crw nef nrw arw sr2 dng raf orf rw2 pef srw",
    HEIF: "heic heif avif",
}
_BY_SUFFIX: Final = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
# The first match counts: some raw files begin as a TIFF does, and some as a video does.
_SIGNATURES: Final = {
    FITS: rb"SIMPLE|BZh|\x1f\x8b",
    XISF: rb"XISF0100",
    RAW: rb"II\*\0.{4}CR|.{4}ftypcrx |FUJIFILM|IIR[OS]|IIU\0",
    HEIF: rb".{4}ftyp(hei[cx]|mif1|avif)",
    JPEG: rb"\xff\xd8\xff",
    PNG: rb"\x89PNG",
    TIFF: rb"II[*+]\0|MM\0[*+]",
    BMP: rb"BM.{4}\0{4}",
    VIDEO: rb"RIFF.{4}AVI |\x1a\x45\xdf\xa3|.{4}(ftyp|moov|mdat|wide|free|skip)",
}
CONVERSIONS: Final = {
    XISF: "an XISF file, which is not read. Save it as FITS, in PixInsight or Siril",
    RAW: "a camera's raw file, which is not read. Convert it to FITS with Siril, or to a 16-bit TIFF",
    HEIF: "a HEIF or AVIF picture, which is not read. Convert it to PNG, TIFF or JPEG",
}
_COMPRESSION_SUFFIX: Final = re.compile(r"(\.fz)?(\.bz2|\.gz)?$", re.IGNORECASE)
# A regular expression for how the name of a readable file ends.
ENDING: Final = rf"\.({'|'.join(key for key, name in _BY_SUFFIX.items() if name in IN_FOLDERS)})(\.(fz|gz|bz2))*"


def plain_name(name: str) -> str:
    """Return a file's name without its compression suffixes (.fz, .bz2 and .gz)."""
    return _COMPRESSION_SUFFIX.sub("", name, count=1)


def is_fits_name(name: str) -> bool:
    """Return whether a name is that of a FITS file, compressed or not."""
    return plain_name(name).lower().endswith((".fits", ".fit", ".fts")) or name.lower().endswith(".fz")


def format_of_name(name: str) -> str:
    """Return the format that a file's name stands for, or "" if it is not one of ours."""
    _, dot, suffix = name.lower().rpartition(".")
    return FITS if is_fits_name(name) else _BY_SUFFIX.get(suffix, "") if dot else ""


def format_of_content(start: bytes) -> str:
    """Return the format of a file that begins with these bytes, or "". A bz2 or gzip file counts as FITS."""
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), "")


def parse_formats(text: str) -> set[str]:
    """Return the formats that a value of ``--formats`` names, such as ``fits,jpg``. None are named by ""."""
    groups = {"all": IN_FOLDERS, "pictures": (JPEG, PNG, TIFF), "videos": (VIDEO,)}
    formats: set[str] = set()
    for word in re.findall(r"\w+", text.lower()):
        named = groups.get(word, [_BY_SUFFIX.get(word, word)])
        if not {*IN_FOLDERS, BMP}.issuperset(named):
            choices = ", ".join([*IN_FOLDERS, "pictures"])
            raise InputError(f"--formats does not know '{word[:40]}'. Give a list of {choices}, or all.")
        formats.update(named)
    return formats
