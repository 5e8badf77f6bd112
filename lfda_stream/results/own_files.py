"""Telling the files that lfda-stream wrote, and so may replace, from those of the user and from a command's inputs."""

import contextlib
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Final

from lfda_stream.core.errors import InputError
from lfda_stream.readers.fits_stream import FitsFile
from lfda_stream.readers.fits_tables import tables_in
from lfda_stream.results import table_columns
from lfda_stream.store.documents import Damaged
from lfda_stream.store.root import Store, has_plan

# A FITS file's checksum stands in this card. A user's tools may copy the card, but it will not fit their file.
CHECKSUM_CARD: Final = ("LFDASEAL", "00000000", "CRC-32 as lfda-stream wrote this file")
FIGURE_MARK: Final = "Drawn by lfda-stream"  # in a figure's metadata
LIST_HEADING: Final = b"# The frames that trails lead to, from `lfda-stream crossed`\n"
REGIONS_HEADING: Final = "# Region file format: DS9 version 4.1\n"
OFFER_OVERWRITE: Final = "Choose another name, or add --overwrite to replace it"

_CHECKSUM: Final = re.compile(rb"LFDASEAL= '([0-9a-f]{8})'")
_REGION_LINE: Final = re.compile(r"(icrs|image|line\([-\d.,]+\) # line=0 0 color=(red|green) (text=\S+ )?tag=\S+)\n")
_HEAD_BYTES: Final = 2**16  # enough for the heading of any of our tables
_MAX_FIGURE_BYTES: Final = 2**28

# Each table, with the last column that it had in its first release. Later releases only append columns.
_TABLES: Final = {
    "rejected_by": table_columns.TRAIL_COLUMNS,
    "path": table_columns.FRAME_COLUMNS,
    "event_ids": table_columns.FETCH_COLUMNS,
    "unnamed_trails": table_columns.UNSEEN_COLUMNS,
    "high": table_columns.COMPLETENESS_COLUMNS,
}
# Release 1.0 wrote no checksum in a mask, and neither it nor 2.0 marked a figure. Those are known by these.
_FIRST_MASK_CARDS: Final = {"SOURCE", "FRAMEID", "SRCHDU", "SRCPLANE", "NTRAILS"}
_UNMARKED_FIGURES: Final = ((7, 4.2, 130), (18, 19.5, 130), (12, 5.5, 130))  # inches, and dots an inch


def with_checksum(content: bytes) -> bytes:
    """Return a FITS file that has `CHECKSUM_CARD` in its first block, with the checksum filled in."""
    return _set_checksum(content, f"{zlib.crc32(content):08x}")


def check_outputs(
    outputs: Sequence[Path], inputs: Iterable[Path] = (), *, overwrite: bool = False, remedy: str = OFFER_OVERWRITE
) -> None:
    """Raise an `InputError` if writing a command's outputs would destroy something that it should not.

    An input is never replaced. `inputs` are files, folders of them, and stores, whose source files count too. Any other
    file that lfda-stream did not write is replaced only with `overwrite`; `remedy` is the advice for that case.
    """
    if len(set(map(os.path.realpath, outputs))) < len(outputs):
        raise InputError(f"{outputs[-1]} is given twice, for two different outputs. Choose another name for one.")
    existing = [path for path in outputs if path.is_file()]
    foreign = [path for path in existing if not _is_ours(path)]
    for source in inputs:
        for path in foreign if source.is_dir() else existing:  # our own tables may lie among the inputs
            if _is_part_of(path, source):
                raise InputError(f"{path} is an input, or lies among them, and would be lost. Choose another name.")
    if foreign and not overwrite:
        others = f" (nor did it {len(foreign) - 1:,} more there)" if len(foreign) > 1 else ""
        message = f"{foreign[0]} would be lost: lfda-stream did not write it as it is{others}. {remedy}."
        raise InputError(message, "would replace a file")


def _is_part_of(path: Path, source: Path) -> bool:
    """Return whether a file is the input `source`, lies in it if it is a folder, or went into it if it is a store."""
    if not source.is_dir():
        return source.exists() and source.samefile(path)
    if path.resolve().is_relative_to(source.resolve()):
        return True
    names = {path.name, path.resolve().name}  # compared first, since a store may have millions of files
    files = _source_files(Store(source)) if has_plan(source) else ()
    return any(_is_part_of(path, Path(file)) for file in files if file.rpartition("/")[2] in names)


def _source_files(store: Store) -> Iterator[str]:
    """Yield the images, catalogues and masks that a store was made from."""
    for shard in store.shards():
        with contextlib.suppress(Damaged):
            plan = store.plan(shard)
            yield from (*plan.paths, plan.options.catalog, plan.options.ignore)


def _is_ours(path: Path) -> bool:
    """Return whether a file is empty, or is a table, mask, list or figure as lfda-stream writes them."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head or head.startswith(LIST_HEADING):
        return True
    if head.startswith(b"SIMPLE"):
        return _is_our_fits(path, head)
    text = head.decode(errors="replace")
    match path.suffix.lower():
        case ".csv":
            return _is_our_heading(text.partition("\n")[0].split(","))
        case ".ecsv":
            return _is_our_heading(next((line for line in text.split("\n") if line[:1] != "#"), "").split(" "))
        case ".reg":
            return _is_our_regions(path)
    return path.stat().st_size < _MAX_FIGURE_BYTES and _is_our_figure(path)


def _is_our_heading(names: list[str], *, first_release: bool = False) -> bool:
    """Return whether these are the columns of one of our tables: of any release, or only of that table's first."""
    if names[-1] == table_columns.VERDICT_COLUMN.name:
        names = names[:-1]
    return any(
        last in (names[-1:] if first_release else names) and names == [column.name for column in columns[: len(names)]]
        for last, columns in _TABLES.items()
    )


def _is_our_regions(path: Path) -> bool:
    with path.open(encoding="ascii", errors="replace", newline="") as file:
        return file.readline() == REGIONS_HEADING and all(map(_REGION_LINE.fullmatch, file))


def _is_our_fits(path: Path, head: bytes) -> bool:
    """Return whether a FITS file has our checksum and still fits it, or is a mask or a table of release 1.0."""
    if checksum := _CHECKSUM.search(head):
        return f"{zlib.crc32(_set_checksum(path.read_bytes(), CHECKSUM_CARD[1])):08x}" == checksum[1].decode()
    try:
        with FitsFile(path) as file:
            primary, tables = file.hdus[0], tables_in(file)
    except InputError:
        return False
    if CHECKSUM_CARD[0] in primary.header.values:
        return False
    if len(file.hdus) == 1:
        return primary.bitpix == 8 and primary.header.values.keys() >= _FIRST_MASK_CARDS
    is_one_table = len(file.hdus) == 2 and not primary.size and len(tables) == 1 and bool(tables[0].names)
    return is_one_table and _is_our_heading(list(tables[0].names), first_release=True)


def _set_checksum(content: bytes, checksum: str) -> bytes:
    return _CHECKSUM.sub(f"LFDASEAL= '{checksum}'".encode(), content, count=1)


def _is_our_figure(path: Path) -> bool:
    """Return whether a file has `FIGURE_MARK`, or else the exact size of a figure of an earlier release."""
    from PIL import Image

    content = path.read_bytes()
    if path.suffix.lower() == ".svgz":
        with contextlib.suppress(OSError, EOFError, zlib.error):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(_MAX_FIGURE_BYTES)
    if FIGURE_MARK.encode() in content:
        return True
    page_sizes = (f"0 0 {72 * width:g} {72 * height:g}".encode() for width, height, _ in _UNMARKED_FIGURES)  # points
    if b"Matplotlib" in content and any(size in content for size in page_sizes):
        return True
    try:
        with Image.open(io.BytesIO(content)) as picture:
            return picture.size in {
                (round(width * dpi), round(height * dpi)) for width, height, dpi in _UNMARKED_FIGURES
            }
    except Exception:  # Pillow fails in many ways
        return False
