"""Write the files of a report: its page, its list of trails and their pictures. Nothing here reads a store.

The data are written as JavaScript files, because a page that is opened from a disk may run those but not fetch JSON.
"""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import cv2
import jinja2

from lfda_stream.core import atomic
from lfda_stream.core.arrays import Image8, Mask, Vector
from lfda_stream.core.errors import InputError
from lfda_stream.core.video_block import Pixels
from lfda_stream.review import pictures
from lfda_stream.search.trail import Curve, Trail

PICTURES = "pictures"  # the report's subfolder for them
_OUR_PICTURES = re.compile(r"(frame|strip)-\d+\.jpg|trail-\d+\.js")
_GENERATOR = b'<meta name="generator" content="lfda-stream">'  # in every release's index.html
MAX_FAILURES = 100  # listed for each cause
POINT_SNR = 5  # a faint trail's light curve is binned until each point has about this S/N
MAX_POINTS = 600  # in a light curve
JPEG_QUALITY = 75  # a frame is mostly noise, which PNG cannot compress

Models = Mapping[str, tuple[Vector, Vector]]  # fits to a cross-section, "seeing" and "defocus": positions and values


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What the top of the page says about a search."""

    store: str  # its absolute path
    name: str  # of the set of results
    params: str  # the method and parameters, as TOML
    counts: Mapping[str, int]  # numbers of trails, events and frames, by their labels on the page
    failures: Mapping[str, Sequence[str]]  # messages by cause


def prepare_folder(folder: Path) -> None:
    """Create a report's folder with its styles and scripts, and delete the page and pictures of an earlier report.

    Raises InputError, and changes nothing, if the folder holds anything other than a report.
    """
    templates = resources.files(__package__).joinpath("templates").iterdir()
    assets = {template.name: template.read_bytes() for template in templates if template.name.endswith((".css", ".js"))}
    if folder.exists() and not (folder.is_dir() and _is_report(folder, assets)):
        raise InputError(f"{folder} exists and is not a report. Give a new or empty folder.", "not a report")
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in assets.items():
        atomic.write_bytes(folder / name, content)
    (folder / "index.html").unlink(missing_ok=True)  # so that an interrupted run leaves no page with wrong pictures
    (folder / PICTURES).mkdir(exist_ok=True)
    for path in (folder / PICTURES).iterdir():
        if _OUR_PICTURES.fullmatch(path.name):
            path.unlink()


def write_page(folder: Path, summary: Summary, rows: Sequence[Mapping[str, Any]], notes: Sequence[str]) -> Path:
    """Write the list of trails and the page, and return the page's path. Row n has the pictures numbered n."""
    columns = list(rows[0]) if rows else []
    # Marks belong to one search of one store, wherever its report is written.
    key = hashlib.sha256(ascii((summary.store, summary.name, summary.params)).encode()).hexdigest()[:10]
    data = {"key": key, "columns": columns, "rows": [[_json_value(row[name]) for name in columns] for row in rows]}
    (folder / "trails.js").write_text(f"const REPORT = {_json(data)};\n")
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True)
    page = templates.get_template("index.html").render(summary=summary, notes=notes, max_failures=MAX_FAILURES)
    atomic.write_bytes(folder / "index.html", page.encode(errors="backslashreplace"))
    return folder / "index.html"


def write_pictures(
    folder: Path, pixels: Pixels, mask: Mask, trails: Sequence[tuple[int, Trail, Models]], top_down: bool
) -> None:
    """Write a picture of one frame, and a straightened cutout and the curves of each of its trails.

    Each of `trails` is the number of its row in the report, the trail, and the fits to its cross-section. `top_down`
    says that row 0 is the frame's top.
    """
    image, rows = pixels.image, slice(None, None, 1 if top_down else -1)
    flat = pictures.subtract_sky(pixels.signal, mask)
    whole = pictures.frame_picture(pictures.subtract_sky(image, mask) if pixels.block else flat)  # with its stars
    frame_file = _write_jpeg(folder, f"frame-{trails[0][0]}", whole[rows])
    for number, trail, fits in trails:
        points = min(max(12, (trail.snr / POINT_SNR) ** 2), MAX_POINTS)
        data = {
            "frame": frame_file,
            "shape": image.shape,
            "top_down": top_down,
            "guide_lines": pictures.guide_lines(trail, image.shape),
            "strip": _write_jpeg(folder, f"strip-{number}", pictures.strip_picture(flat, trail)[rows]),
            "extent": pictures.strip_extent(trail),
            "profile": _curve_data(trail.profile, 3 * points),
            "light_curve": _curve_data(trail.light_curve, points),
            "models": [{"name": name, "position": _rounded(x), "value": _rounded(y)} for name, (x, y) in fits.items()],
        }
        (folder / PICTURES / f"trail-{number}.js").write_text(f"showPictures({number}, {_json(data)});\n")


def _is_report(folder: Path, assets: Mapping[str, bytes]) -> bool:
    """Return whether a folder is empty, holds a report, or holds only what an interrupted report began to write."""
    if all((folder / name).exists() for name in ("report.css", "marks.js")):
        page = folder / "index.html"
        return not page.is_file() or _GENERATOR in page.read_bytes()
    shown = (path for path in folder.iterdir() if not path.name.startswith("."))
    return all(
        path.name in assets and path.is_file() and assets[path.name].startswith(path.read_bytes()) for path in shown
    )


def _write_jpeg(folder: Path, stem: str, picture: Image8) -> str:
    """Write a picture, and return the file's name."""
    _, encoded = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])
    (folder / PICTURES / f"{stem}.jpg").write_bytes(encoded.tobytes())
    return f"{stem}.jpg"


def _curve_data(curve: Curve | None, most_points: float) -> dict[str, list[float]] | None:
    """Return a curve's positions, values and errors as lists, binned to about `most_points`."""
    if curve is None:
        return None
    return {name: _rounded(values) for name, values in vars(pictures.binned(curve, most_points)).items()}


def _rounded(values: Iterable[float]) -> list[float]:
    """Return the values rounded to five significant digits, which keeps the files small."""
    return [float(f"{value:.5g}") for value in values]


def _json_value(value: Any) -> Any:
    """Return a table's value for JSON: a float is rounded to 13 digits, and NaN or infinity becomes None."""
    if isinstance(value, float):
        return float(f"{value:.13g}") if math.isfinite(value) else None
    return value


def _json(data: Any) -> str:
    return json.dumps(data, separators=(",", ":"))
