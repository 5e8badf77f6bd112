"""A shard's metadata backup: a zip file with a copy of its plan and of all its files but the pixels.

Each frame's pixels have a file of their own, so one bad file costs one frame. The other files serve the whole shard.
Without a backup, the loss of one would cost every frame whose FITS file is gone.
"""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Final

from lfda_stream.core import atomic
from lfda_stream.core.video_block import LAYERS
from lfda_stream.store.documents import METADATA, damaged_in_shard

BACKUP: Final = "spare.zip"
PLAN_COPY: Final = "plan.json"


def write_backup(shard: Path, plan: bytes) -> None:
    """Write the backup of the shard in the folder `shard`. `plan` is the content of its plan's file."""
    patterns = (METADATA, f"*/{METADATA}", f"*/*/{METADATA}", "*/*/c.*")
    files = sorted(path for pattern in patterns for path in shard.glob(pattern))
    small = [path for path in files if not holds_pixels(path)]
    _write(shard, {path.relative_to(shard).as_posix(): path.read_bytes() for path in small} | {PLAN_COPY: plan})


def holds_pixels(path: Path) -> bool:
    """Return whether a file of a shard holds one frame's pixels, and so has no copy in the backup."""
    return path.parent.name in ("image", *LAYERS) and path.name != METADATA


def read_backup(shard: Path) -> dict[str, bytes]:
    """Return the content of each file in a backup, by its path within the shard's folder, or raise `Damaged`."""
    try:
        with zipfile.ZipFile(shard / BACKUP) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
        if not {METADATA, PLAN_COPY} <= files.keys() or any(name.startswith("/") or ".." in name for name in files):
            raise ValueError("not a backup")
    except PermissionError:
        raise
    except Exception as error:  # zipfile fails in many ways
        fault = "is missing" if isinstance(error, FileNotFoundError) else "is unreadable"
        raise damaged_in_shard(shard / BACKUP, fault) from error
    return files


def update_backup(shard: Path, path: Path) -> None:
    """Replace the backup's copy of one file, which has just been rewritten.

    The other copies stay, because their originals may have been damaged since.
    """
    _write(shard, read_backup(shard) | {path.relative_to(shard).as_posix(): path.read_bytes()})


def _write(shard: Path, files: Mapping[str, bytes]) -> None:
    with atomic.replacing(shard / BACKUP) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content, compresslevel=1)
