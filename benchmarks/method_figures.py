"""Draw the two figures of docs/method.md: the faint pass on a simulated frame, and completeness.

python benchmarks/method_figures.py [FOLDER]    inject into the SDSS frames of FOLDER, or into simulated ones
"""

import math
import sys
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from lfda_stream import find_trails, stages
from lfda_stream.image.geometry import Segment
from lfda_stream.image.scene import Scene
from lfda_stream.simulate import Sky, add_trail

IMAGES = Path(__file__).parents[1] / "docs/images"
PEAKS = (0.1, 0.12, 0.15, 0.2, 0.3, 0.5, 1, 1.5, 2, 3, 5, 10, 100)  # in sigma of a pixel
METHODS = ("full", "paper")


def draw_faint_pass() -> None:
    """Write faint-pass.png: a faint trail, the input of the Radon transform, the transform, and the trail's profile."""
    sky = Sky(seed=4).with_stars().with_galaxies().with_bright_star((1500, 400), spike_px=300)
    sky = sky.with_trail((0, 500), (2047, 1250), peak=0.25)
    steps, [trail] = stages(sky.image), find_trails(sky.image)
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    image, masked, radon, profile = figure.subplots(1, 4, width_ratios=[1.35, 1.35, 1.1, 1])
    binned = (steps.image / sky.noise).coarsen(y=4, x=4, boundary="trim").mean()
    image.imshow(binned, cmap="gray_r", vmin=-0.6, vmax=1.5, origin="lower")
    image.set(title="A trail of 0.25 sigma", xticks=[], yticks=[])
    scores = steps.faint_2.coarsen(y_2=3, x_2=3, boundary="trim").mean()
    masked.imshow(scores, cmap="gray_r", vmin=-0.8, vmax=1.2, origin="lower")
    masked.set(title="Sources masked, sky removed", xticks=[], yticks=[], facecolor="tab:orange")
    space = steps.faint_radon.sel(radon_r=slice(-600, 1600)).coarsen(radon_r=3, boundary="trim").max()
    radon.pcolormesh(np.degrees(space.radon_theta), space.radon_r, space.T, vmin=2, vmax=8, cmap="magma_r")
    theta = math.atan2(trail.y2 - trail.y1, trail.x2 - trail.x1) + math.pi / 2
    r = trail.x1 * math.cos(theta) + trail.y1 * math.sin(theta)
    radon.plot(math.degrees(theta), r, "o", ms=14, mfc="none", color="tab:blue")
    radon.set(title="S/N of each line", xlabel="theta, degrees", ylabel="r, px")
    profile.step(trail.profile.position, trail.profile.value / sky.noise, where="mid", color="black", lw=0.8)
    profile.set(title=f"Measured: S/N {trail.snr:.0f}", xlabel="px across", ylabel="sigma", xlim=(-20, 20))
    figure.savefig(IMAGES / "faint-pass.png", dpi=90)


def recovered(seed: int, path: Path | None) -> list[list[bool]]:
    """Return, for each peak and method, whether an injected thin trail at least 1400 px long is found.

    The trails go into the frame at `path`, one at a time, or into a simulated frame if that is None.
    """
    from astropy.io import fits

    image = fits.getdata(path).astype(np.float32) if path else Sky(seed=seed).with_stars().with_galaxies().image
    rng, noise, results = np.random.default_rng(seed), Scene(image).noise, []
    for peak in PEAKS:
        chord = None
        while not chord or chord.length < 1400:
            point = complex(*rng.uniform(0, image.shape[::-1]))
            chord = Segment(point, point + np.exp(1j * rng.uniform(0, math.pi))).chord(image.shape)
        start, end = ((at.real, at.imag) for at in (chord.start, chord.end))
        changed, truth = add_trail(image, start, end, peak=peak * noise)
        found = (find_trails(changed, method=method, nanomaggies=True) for method in METHODS)
        results.append([any(map(truth.matches, trails)) for trails in found])
    return results


def draw_completeness(paths: list[Path | None]) -> None:
    """Write completeness.png and print its numbers: the fraction of trails found, with two trials in each frame."""
    trials = np.array(Parallel(-1)(delayed(recovered)(seed, path) for seed, path in enumerate(paths * 2)))
    figure = Figure(figsize=(5.5, 3), layout="constrained")
    axes = figure.subplots()
    print("peak ", *(f"{peak:5}" for peak in PEAKS))
    for method, fraction in zip(METHODS, trials.mean(0).T, strict=True):
        error = np.sqrt(fraction * (1 - fraction) / len(trials))
        axes.errorbar(PEAKS, 100 * fraction, 100 * error, marker="o", label=method)
        print(f"{method:5}", *(f"{each:5.0%}" for each in fraction))
    axes.set(xscale="log", xlabel="Peak of the trail, in sigma of a pixel", ylabel="Found, %")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(loc="lower right")
    axes.grid(alpha=0.3)
    figure.savefig(IMAGES / "completeness.png", dpi=90)


if __name__ == "__main__":
    draw_faint_pass()
    draw_completeness(sorted(Path(sys.argv[1]).glob("frame-*.fits*")) if sys.argv[1:] else [None] * 40)
