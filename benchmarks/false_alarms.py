"""Count the false detections in frames that have no trails.

python benchmarks/false_alarms.py --frames 1000            simulated stars, artefacts and noise
python benchmarks/false_alarms.py --frames 1000 --noise    pure noise, to see the tail of the S/N
python benchmarks/false_alarms.py --flip FOLDER            real frames with their sign flipped
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from lfda_stream import Trail, find_trails
from lfda_stream.simulate import Sky


def search_simulated(seed: int, noise_only: bool) -> tuple[str, list[Trail]]:
    """Return a label and all candidates, rejected ones too, of the simulated frame with this seed."""
    sky = Sky(seed=seed, seeing_px=np.random.default_rng(seed).uniform(2.4, 4.8))
    if not noise_only:
        sky = sky.with_stars().with_galaxies().with_artefacts()
    return f"seed {seed}", find_trails(sky.image, nanomaggies=True, rejected=True)


def search_flipped(path: Path) -> tuple[str, list[Trail]]:
    """Return the name and all candidates of a real frame with its sign flipped, in which no true trail can be found."""
    from astropy.io import fits

    return path.name, find_trails(-fits.getdata(path), nanomaggies=True, rejected=True)


def main() -> None:
    """Print each false detection, the number of rejections for each reason, and the total."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--noise", action="store_true")
    parser.add_argument("--flip", type=Path, metavar="FOLDER")
    parser.add_argument("-j", "--jobs", type=int, default=-1)
    args = parser.parse_args()
    if args.flip:
        tasks = [delayed(search_flipped)(path) for path in sorted(args.flip.glob("frame-*.fits*"))]
    else:
        tasks = [delayed(search_simulated)(args.first_seed + index, args.noise) for index in range(args.frames)]
    verdicts: Counter[str] = Counter()
    for name, candidates in Parallel(args.jobs, return_as="generator")(tasks):
        verdicts.update(candidate.rejected_by for candidate in candidates)
        for trail in (candidate for candidate in candidates if not candidate.rejected_by):
            print(name, trail, flush=True)
    rows = verdicts.pop("", 0)
    print("rejected:", ", ".join(f"{reason} {count}" for reason, count in verdicts.most_common()))
    print(f"{rows} rows in {len(tasks)} frames")


if __name__ == "__main__":
    main()
