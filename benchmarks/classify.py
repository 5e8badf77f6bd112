"""How well meteors are told from satellites, and whether the distances' errors are honest.

Point objects are drawn among stars, found by the real search, and classified with the seeing that it measured.
"""

import argparse
import math

import numpy as np

from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.params import Params
from lfda_stream.events.classify import classify
from lfda_stream.search.image_search import search_image
from lfda_stream.simulate import Sky, sdss_defocus_px

SHAPE = (700, 900)
INFO = FrameInfo(source="", path="", height=700, width=900, pixel_scale=0.396, aperture_m=2.5, obstruction_m=1.17)


def observe(rng, distance_km, snr):
    """Return the classification of one simulated trail, or None if the search missed it."""
    seeing_px, defocus_px = rng.uniform(2.8, 4.5), sdss_defocus_px(distance_km)
    start, end = (0, rng.uniform(50, 650)), (899, rng.uniform(50, 650))
    # The ratio is that of an ideal filter on an empty sky; the search reports less.
    peak = snr / math.sqrt(0.8 * math.dist(start, end) * math.hypot(seeing_px, 0.9 * defocus_px))
    sky = Sky(SHAPE, seed=int(rng.integers(2**31)), seeing_px=seeing_px).with_stars().with_galaxies()
    sky = sky.with_trail(start, end, peak=peak, defocus_px=defocus_px, wings=rng.random() < 0.5)
    findings = search_image(sky.image, None, Params(), nanomaggies=True)
    trail = next(filter(sky.trails[0].matches, findings.trails), None)
    return trail and classify(trail, INFO, findings.seeing_px, Params().events)


def report(kind, truths, results):
    """Print the kinds that were given, and how well the distances and lower limits agree with the true ones."""
    kinds = [result.kind if result else "missed" for result in results]
    print(f"{kind}s:", ", ".join(f"{name} {kinds.count(name)}" for name in sorted(set(kinds))))
    values = [
        (truth, r.distance_km, r.distance_err_km, r.distance_min_km)
        for truth, r in zip(truths, results, strict=True)
        if r
    ]
    truth, distance, error, limit = np.array(values).T
    if (resolved := distance > 0).any():
        miss = np.abs(distance - truth)[resolved]
        fractions = [np.mean(miss < sigmas * error[resolved]) for sigmas in (1, 2)]
        relative = miss / truth[resolved]
        print(f"  {resolved.sum()} distances: median error {np.median(relative):.1%}, largest {relative.max():.1%};")
        print(f"  within one stated error {fractions[0]:.0%} (claimed 68%), within two {fractions[1]:.0%} (95%)")
    if (limited := limit > 0).any():
        held = np.mean(truth[limited] > limit[limited])
        print(f"  {limited.sum()} lower limits: median {np.median(limit[limited]):.0f} km, true {held:.0%} (98%)")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="trails of each kind")
    parser.add_argument("--snr", type=float, nargs=2, default=(50, 500), help="range of signal-to-noise ratios")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    for kind, distances in (("meteor", (80, 120)), ("satellite", (500, 2000))):
        truths, snrs = np.exp(rng.uniform(*np.log([distances, args.snr]).T, (args.count, 2))).T
        report(kind, truths, [observe(rng, truth, snr) for truth, snr in zip(truths, snrs, strict=True)])


if __name__ == "__main__":
    main()
