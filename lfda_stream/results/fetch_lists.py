"""Lists of the frames to fetch, as `ingest @list` takes them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from lfda_stream.core import atomic
from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import is_url
from lfda_stream.core.user_paths import user_path
from lfda_stream.events.detection import Detection
from lfda_stream.instruments.sdss import RERUN, SdssName, place_like
from lfda_stream.remote import logins

_HEADING = b"# The frames that trails lead to, from `lfda-stream crossed`\n"


def check_list(path: Path, *, overwrite: bool) -> None:
    """Refuse to replace a file that is no such list, such as the user's own list of inputs."""
    if path.is_file() and not overwrite:
        with path.open("rb") as file:
            if file.read(len(_HEADING)) not in (_HEADING, b""):
                raise InputError(
                    f"{path} would be lost: `crossed` did not write it. Choose another name, or --overwrite."
                )


def write_list(path: Path, lacking: Mapping[SdssName, Sequence[Detection]], root: str) -> None:
    """Each frame's place: in the tree at `root`, or else where the first trail that leads to it came from."""
    tree = root and (logins.public(root) if is_url(root) else str(user_path(root).absolute())).removesuffix("/")
    places = (
        f"{tree}/frames/{RERUN}/{name.run}/{name.camcol}/{name.file_name}"
        if root
        else place_like(name, leads[0].info.path)
        for name, leads in lacking.items()
    )
    lines = "".join(f"{place}\n" for place in places)
    path.parent.mkdir(parents=True, exist_ok=True)
    atomic.write_bytes(path.resolve(), _HEADING + os.fsencode(lines))
