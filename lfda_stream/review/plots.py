"""The plot of completeness, and the saving of any figure."""

import itertools
import math
import warnings
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter
from PIL import ExifTags, Image

from lfda_stream.core import atomic
from lfda_stream.core.errors import InputError
from lfda_stream.results.own_files import FIGURE_MARK


def completeness_figure(completeness: xr.Dataset) -> Figure:
    """Return a plot of the fraction recovered against peak brightness, with a curve for each width and length.

    `completeness` is what `measure_completeness` returns.
    """
    figure = Figure(figsize=(7, 4.2), dpi=130, layout="constrained")
    axes, peaks = figure.subplots(), completeness.peak.values
    for fwhm_px, length_px in itertools.product(completeness.fwhm_px.values, completeness.length_px.values):
        curve = completeness.sel(fwhm_px=fwhm_px, length_px=length_px)
        bars = [abs(curve.share - curve.low).values, abs(curve.high - curve.share).values]
        label = f"FWHM {fwhm_px:g} px, " + ("edge to edge" if math.isinf(length_px) else f"{length_px:g} px long")
        axes.errorbar(peaks, curve.share.values, bars, marker="o", markersize=4, capsize=2, label=label)
    axes.set(xscale="log", ylim=(-0.03, 1.03), xlabel="peak brightness, in sigma of one pixel", ylabel="recovered")
    axes.set_title(f"Completeness of the {completeness.method} method, with 68% intervals")
    axes.set_xticks(peaks, [f"{peak:g}" for peak in peaks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def check_figure_target(path: Path) -> None:
    """Raise InputError if `path` is no name for a figure, and create its folder. Call it before the work begins."""
    if path.suffix.lower().lstrip(".") not in FigureCanvasBase.get_supported_filetypes() or path.is_dir():
        raise InputError(f"{path} is not a name for a figure. Give a file that ends in .png, .jpg, .pdf or .svg.")
    path.parent.mkdir(parents=True, exist_ok=True)


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure atomically, in the format that the extension of `path` names, and marked as lfda-stream's."""
    with atomic.replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file's name may be in any script
        figure.savefig(scratch, **_marking(path.suffix.lower()))


def _marking(suffix: str) -> dict[str, Any]:
    """Return the arguments of `Figure.savefig` that put `FIGURE_MARK` into a file's metadata, if its format has any."""
    if suffix in (".png", ".pdf", ".svg", ".svgz", ".ps", ".eps"):
        return {"metadata": {"Creator": FIGURE_MARK}}
    if suffix in (".jpg", ".jpeg", ".tif", ".tiff", ".webp"):
        exif = Image.Exif()
        exif[ExifTags.Base.Software] = FIGURE_MARK
        return {"pil_kwargs": {"exif": exif}}
    return {}
