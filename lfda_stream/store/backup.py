"""A shard's spare: a second copy of all its files but the pixels, and of its plan.

Pixels take a file for each frame, so one bad file costs one frame. The other files serve the whole shard, and without
a copy the loss of one would cost every frame whose FITS file is gone.
"""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Final

from lfda_stream.core import atomic
from lfda_stream.store.documents import METADATA, damaged_in_shard

SPARE: Final = "spare.zip"
PLAN: Final = "plan.json"


def write_spare(shard: Path, plan: bytes) -> None:
    """Copy the files in a shard's folder."""
    ours = [*shard.glob(METADATA), *shard.glob(f"*/{METADATA}"), *shard.glob(f"*/*/{METADATA}"), *shard.glob("*/*/c.*")]
    small = [path for path in ours if path.parent.name != "image" or path.name == METADATA]
    _write(shard, {path.relative_to(shard).as_posix(): path.read_bytes() for path in sorted(small)} | {PLAN: plan})


def read_spare(shard: Path) -> dict[str, bytes]:
    """The content of each file, by its path within the shard's folder."""
    try:
        with zipfile.ZipFile(shard / SPARE) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
        if not {METADATA, PLAN} <= files.keys() or any(name.startswith("/") or ".." in name for name in files):
            raise ValueError("not a spare")
    except PermissionError:
        raise
    except Exception as error:  # zipfile fails in many ways
        fault = "is missing" if isinstance(error, FileNotFoundError) else "is unreadable"
        raise damaged_in_shard(shard / SPARE, fault) from error
    return files


def renew_in_spare(shard: Path, path: Path) -> None:
    """Copy one file that has just been rewritten. The others may have been damaged since, so their copies stay."""
    _write(shard, read_spare(shard) | {path.relative_to(shard).as_posix(): path.read_bytes()})


def _write(shard: Path, files: Mapping[str, bytes]) -> None:
    with atomic.replacing(shard / SPARE) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content, compresslevel=1)
