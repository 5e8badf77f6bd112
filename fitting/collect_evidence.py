"""Search frames whose truth is known, and save the evidence of every candidate for `fit_decision.py`.

    python fitting/collect_evidence.py evidence.pickle FOLDER...

Each FOLDER holds real frames and a labels.csv (source, hdu, x1, y1, x2, y2, width, required). They are searched as
they are, and again turned, shifted or binned, with simulated trails in them. Simulated frames add every look-alike.
"""

import argparse
import csv
import math
import pickle
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from lfda_stream import Params
from lfda_stream.core.arrays import INVALID
from lfda_stream.image.cleaning import cleaned
from lfda_stream.image.geometry import Segment
from lfda_stream.image.scene import Scene
from lfda_stream.image.strip import sample
from lfda_stream.instruments.header import Header
from lfda_stream.readers.frames import read_frames
from lfda_stream.search.classification.classifier import ARTEFACTS, Verdict, doubts
from lfda_stream.search.compiling import warm_up
from lfda_stream.search.image_search import scene_of, search_scene
from lfda_stream.simulate import Sky, artefact_examples, trail_examples

LABEL_SLACK_PX = 7
SIMULATED = "simulated"
SMALLEST_PX = 200
SURVEY_LIKE = 10  # frames as a survey has them, for each round of the examples


@dataclass(frozen=True)
class Truth:
    line: Segment
    reach_px: float
    kind: str  # "injected", "labelled" or "unsure"


def collect(image, mask, truths, facts, example_light=None):
    """A record for each candidate. The truth decides, so that what is taken out is what a good decision takes out."""
    records = []

    def judge(seen):
        on = [(seen.line.fraction_within(truth.line, truth.reach_px + 0.2 * seen.width), truth) for truth in truths]
        share, truth = max(on, key=lambda pair: pair[0], default=(0, None))
        found = share > 0.7 and seen.width < 3.5 * truth.reach_px
        whole = found and truth.line.fraction_within(seen.line, truth.reach_px + seen.width) > 0.4
        # A scrap of a trail, or a line that is partly one, teaches nothing of either class.
        if (whole and truth.kind != "unsure") or share < 0.35:
            evidence = {look_alike.__name__: look_alike(seen) for look_alike in (doubts, *ARTEFACTS)}
            place = {"line": seen.line, "width": seen.width, "snr": seen.track.snr}
            if example_light is not None and np.mean(sample(example_light, 1, seen.line.sampled(20))) < seen.peak / 3:
                place["example"] = ""  # it is something else in the frame
            records.append(facts | place | {"kind": truth.kind if whole else "false", "evidence": evidence})
        return Verdict(float(found), "clutter")

    search_scene(scene_of(image, mask), Params(), classifier=judge)
    return records


def with_trails(sky, rng, count, sorts=()):
    for _ in range(count):
        sky = trail_examples.with_random_trail(sky, rng, sorts)
    return sky.image, [Truth(trail.line, trail.fwhm_px / 2 + 2, "injected") for trail in sky.trails]


def simulated_frame(seed, number, examples):
    rng = np.random.default_rng([seed, number])
    names = examples or [*artefact_examples.EXAMPLES, *[""] * SURVEY_LIKE]
    name = names[number % len(names)]
    shape = rng.integers(600, rng.choice([1100, 1100, 2300]), 2) if name else (1489, 2048)
    sky = Sky(tuple(shape), seed=int(rng.integers(2**32)), noise=1.0, seeing_px=rng.uniform(1.8, 5.2))
    plain = sky.with_stars().with_galaxies()
    sky = artefact_examples.EXAMPLES[name](plain, rng) if name else plain.with_artefacts(0.8)
    image, truths = with_trails(sky, rng, int(rng.choice([0, 2, 4] if name else [0, 0, 3])))
    facts = {
        "camera": SIMULATED,
        "example": name.partition(":")[0],
        "frame": f"{name} {number}",
        "own": False,
        "survey": not name,
    }
    return collect(image, None, truths, facts, np.abs(np.nan_to_num(sky.image - plain.image)))


def survey_frame(seed, number):
    """With no trail. It takes many of these to learn the look-alikes that come once in a thousand frames."""
    rng = np.random.default_rng([seed, number, 1])
    sky = Sky(seed=int(rng.integers(2**32)), noise=1.0, seeing_px=rng.uniform(2.2, 5)).with_stars().with_galaxies()
    facts = {"camera": SIMULATED, "example": "", "frame": f"survey {number}", "own": False, "survey": True}
    return collect(sky.with_artefacts(0.6).image, None, [], facts)


def camera_of(frame):
    """Frames of one instrument must be left out together."""
    header = Header.parse(frame.info.header.encode())
    if frame.info.run >= 0:
        return "SDSS"
    if "FPS" in header.values:
        return "meteor video"
    return header.text("INSTRUME", "TELESCOP") or re.split(r"[_\d]", frame.info.source)[0]


def label_truths(labels):
    for label in (label for label in labels if label["x1"]):
        x1, y1, x2, y2, width = (float(label[key]) for key in ("x1", "y1", "x2", "y2", "width"))
        line = Segment(complex(x1, y1), complex(x2, y2))
        yield Truth(line, width / 2 + LABEL_SLACK_PX, "labelled" if label["required"] == "yes" else "unsure")


def varied(image, invalid, truths, rng):
    """The frame as another camera might have taken it: shifted against the bins, transposed, or binned."""
    left, top = rng.integers(16, size=2)
    factor = 2 if min(image.shape) > 900 and rng.random() < 0.2 else 1
    transposed = rng.random() < 0.5

    def pixels(array):
        array = array[top:, left:]
        height, width = (size // factor for size in array.shape)
        array = array[: height * factor, : width * factor].reshape(height, factor, width, factor).mean((1, 3))
        return array.T if transposed else array

    def place(point):
        point = (point - complex(left, top) - (factor - 1) * (0.5 + 0.5j)) / factor
        return complex(point.imag, point.real) if transposed else point

    moved = [Truth(Segment(place(t.line.start), place(t.line.end)), t.reach_px, t.kind) for t in truths]
    return pixels(image.astype(np.float32)), pixels(invalid) > 0, moved


def real_file(path, labels, seed, copies, sorts):
    records, frames = [], [frame for frame in read_frames(path) if labels[0]["hdu"] in ("", str(frame.info.hdu))]
    for frame in frames:
        rng = np.random.default_rng([seed, zlib.crc32(path.name.encode()), frame.info.hdu])
        facts = {"camera": camera_of(frame), "example": "", "frame": f"{path.name}[{frame.info.hdu}]"}
        facts["survey"] = facts["camera"] == "SDSS"
        invalid, truths = frame.mask & INVALID != 0, list(label_truths(labels))
        records += collect(frame.image, invalid, truths, facts | {"own": True})
        if min(frame.image.shape) < SMALLEST_PX:
            continue
        for copy in range(copies if facts["camera"] != "SDSS" else math.ceil(copies / 2)):
            image, mask, moved = varied(frame.image, invalid, truths, rng)
            scene = Scene(image, mask * np.uint8(INVALID))
            if rng.random() < 0.3:  # as in a shorter exposure, where other look-alikes are near the limit
                image = image + rng.normal(0, scene.noise * rng.uniform(1, 3), image.shape).astype(np.float32)
                scene = Scene(image, scene.mask)
            # Among few stars the measured seeing is that of galaxies, and any trail is as sharp as a typical star.
            seeing_px = cleaned(scene).seeing_px if scene.noise > 0 else math.nan
            sky = Sky.of(
                image, noise=scene.noise or 1, seeing_px=seeing_px if 1.6 < seeing_px < 5.5 else rng.uniform(2, 4)
            )
            image, injected = with_trails(sky, rng, min(1 + image.size // 250_000, 6), sorts)
            records += collect(image, mask, moved + injected, facts | {"own": False, "copy": copy})
    return records


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("folders", type=Path, nargs="*", metavar="FOLDER")
    parser.add_argument("--simulated", type=int, default=2000, help="frames")
    parser.add_argument("--examples", nargs="+", choices=artefact_examples.EXAMPLES, help="only these in them")
    parser.add_argument("--survey", type=int, default=1400, help="more simulated frames, without trails")
    parser.add_argument("--copies", type=int, default=8, help="of each real frame, with trails; half as many of SDSS")
    parser.add_argument(
        "--sorts", nargs="+", default=[], help="of the trails in those copies; see simulate/trail_examples.py"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-j", "--jobs", type=int, default=-1)
    args = parser.parse_args()
    tasks = [delayed(simulated_frame)(args.seed, number, args.examples) for number in range(args.simulated)]
    tasks += [delayed(survey_frame)(args.seed, number) for number in range(args.survey)]
    for folder in args.folders:
        labels = list(csv.DictReader((folder / "labels.csv").read_text().splitlines()))
        for source in dict.fromkeys(label["source"] for label in labels):
            own = [label for label in labels if label["source"] == source]
            tasks.append(delayed(real_file)(folder / source, own, args.seed, args.copies, args.sorts))
    warm_up()
    records = [record for part in Parallel(args.jobs)(tasks) for record in part]
    args.output.write_bytes(pickle.dumps(records))
    print(f"{len(records)} candidates, {sum(record['kind'] != 'false' for record in records)} of them trails")


if __name__ == "__main__":
    main()
