"""Fit the curves of `lfda_stream.search.classification.classifier` to the evidence of `collect_evidence.py`.

python fitting/fit_decision.py evidence.pickle                      fit, and write the curves
python fitting/fit_decision.py evidence.pickle --judge plot.png     leave out one camera at a time instead
"""

import argparse
import copy
import pickle
from collections import Counter
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy import optimize, special

from lfda_stream import Params
from lfda_stream.search.classification import classifier

CURVES = Path(classifier.__file__).with_suffix(".toml")
HEADING = """\
# Written by fitting/fit_decision.py; see classifier.py. A score is its `base`, plus what each of its
# numbers `adds` where it is `at`. Numbers that never add anything are there for the next fit to weigh.
"""
KNOT_QUANTILES = [0.005, 0.1, 0.3, 0.5, 0.65, 0.8, 0.92, 0.995]
# What a mistake costs. Losing a plain trail costs more than losing one near the noise. The look-alikes of a survey, and
# those of the real frames as they are, are few here and come back in millions of frames; whereas the hundred filaments
# of one simulated nebula are not a hundred lessons.
PLAIN_SNR, PLAIN_WEIGHT, FAINT_WEIGHT, LABELLED_WEIGHT, RARE_WEIGHT = 20, 2.3, 0.6, 5.0, 14.0
MOST_IN_A_FRAME = 12  # the summed weight of any other frame's look-alikes
NAMING_WEIGHT = 0.2  # of the demand that each look-alike reject its own examples unaided
SHRINKING, THINNING = 0.1, 0.05  # the penalties on the square of each rise of a curve, and on the rise itself
ABSENT = -60.0  # the score of a look-alike that does not apply


def weights(records):
    def search_of(record):
        return record["frame"], record["own"], record["copy"]

    look_alikes = Counter(search_of(record) for record in records if record["kind"] == "false")

    def weight(record):
        if record["kind"] == "false":
            if record["survey"] or record["own"]:
                return RARE_WEIGHT
            return min(1, MOST_IN_A_FRAME / look_alikes[search_of(record)])
        if record["kind"] == "labelled":
            return LABELLED_WEIGHT
        return PLAIN_WEIGHT if record["snr"] > PLAIN_SNR else FAINT_WEIGHT

    return np.array([weight(record) for record in records])


class Design:
    """For each look-alike, the candidates that it applies to, and how far each has climbed each stretch of a curve.

    The first name is that of the doubts, whose score is added to each of the others.
    """

    def __init__(self, records, knots=None):
        self.names = [function.__name__ for function in (classifier.doubts, *classifier.ARTEFACTS)]
        self.is_trail = np.array([record["kind"] != "false" for record in records])
        self.weight = weights(records)
        self.knots, self.rows, self.ramps = knots or {}, [], []
        shown = np.array([record["example"] if record["kind"] == "false" else "" for record in records])
        is_example = np.zeros((len(self.names), len(records)), bool)
        for place, name in enumerate(self.names):
            rows = np.flatnonzero([record["evidence"][name] is not None for record in records])
            evidence = [records[row]["evidence"][name] for row in rows]
            is_example[place, rows] = shown[rows] == name
            if knots is None:
                classes = self.is_trail[rows], ~self.is_trail[rows], is_example[place, rows]
                self.knots[name] = {key: knots_of(column(evidence, key), classes) for key in (evidence or [()])[0]}
            self.rows.append(rows)
            self.ramps.append(ramps(evidence, self.knots[name]))
        self.splits = np.cumsum([each.shape[1] for each in self.ramps])
        self.examples = is_example[1:].nonzero()

    def scores(self, amounts):
        scores = np.full((len(self.names), self.weight.size), ABSENT, np.float32)
        for place, part in enumerate(np.split(amounts.astype(np.float32), self.splits[:-1])):
            scores[place, self.rows[place]] = self.ramps[place] @ part
        return scores[1:] + scores[0]

    def loss(self, amounts):
        scores = self.scores(amounts)
        highest = scores.max(0)
        odds = np.exp(np.maximum(scores - highest, ABSENT / 2))  # tinier numbers would only slow the processor
        total = highest + np.log(odds.sum(0), dtype=float)
        value = self.weight @ np.logaddexp(0, np.where(self.is_trail, total, -total))
        slope = odds * (self.weight * (special.expit(total) - ~self.is_trail) / odds.sum(0)).astype(np.float32)
        value += NAMING_WEIGHT * np.logaddexp(0, -scores[self.examples]).sum(dtype=float)
        slope[self.examples] -= NAMING_WEIGHT * special.expit(-scores[self.examples])
        parts = zip([slope.sum(0), *slope], self.rows, self.ramps, strict=True)
        slopes = np.concatenate(
            [np.where(np.abs(each[rows]) > 1e-20, each[rows], 0) @ climbed for each, rows, climbed in parts]
        )
        rises = amounts * ~self.is_base
        penalty = SHRINKING * rises @ rises + THINNING * rises.sum()
        return value + penalty, slopes + 2 * SHRINKING * rises + THINNING * ~self.is_base

    @property
    def is_base(self):
        return np.isin(np.arange(self.splits[-1]), [0, *self.splits[:-1]])

    def fit(self, start=None, rounds=700):
        if start is None:
            start = np.concatenate([[-0.25 * each.shape[1] - 2] + [0.5] * (each.shape[1] - 1) for each in self.ramps])
        bounds = [(None if base else 0, None) for base in self.is_base]
        return optimize.minimize(
            self.loss, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"maxiter": rounds}
        ).x

    def confidence(self, amounts):
        return special.expit(-special.logsumexp(self.scores(amounts), axis=0))

    def to_toml(self, amounts):
        lines = [HEADING]
        for name, part in zip(self.names, np.split(amounts, self.splits[:-1]), strict=True):
            rises = iter(part[1:])
            lines += [f"[{name}]", f"base = {part[0]:.2f}"]
            for key, knots in self.knots[name].items():
                adds = np.cumsum([0, *(next(rises) for _ in knots[1:])])
                lines.append(f"{key} = {{ at = {knots.tolist()}, adds = {adds.round(2).tolist()} }}")
            lines.append("")
        return "\n".join(lines)


def column(evidence, key):
    values = np.array([each[key] for each in evidence], float)
    return np.where(np.isfinite(values), values, -np.inf)


def knots_of(values, classes):
    """Among the trails, the rest, and the look-alike's own examples alike, so that a rare one's range has some too."""
    members = [values[chosen & np.isfinite(values)] for chosen in classes]
    even = np.concatenate([np.quantile(each, np.linspace(0, 1, 200)) for each in members if each.size])
    return np.unique([float(f"{value:.2f}") for value in np.quantile(even, KNOT_QUANTILES)])


def ramps(evidence, knots):
    climbed = [(column(evidence, key)[:, None] - at[:-1]) / np.diff(at) for key, at in knots.items()]
    return np.hstack([np.ones((len(evidence), 1)), *climbed]).clip(0, 1).astype(np.float32)


def left_out(design, held, start):
    """The confidences of some candidates, by a fit that gave them no weight."""
    without = copy.copy(design)
    without.weight = design.weight * ~held
    return design.confidence(without.fit(start, 250))[held]


def judge(records, plot):
    """The knots and the starting point come from the simulated frames alone, so no camera leaks into its own test."""
    simulated = Design([record for record in records if record["camera"] == "simulated"])
    start, design = simulated.fit(), Design(records, simulated.knots)
    camera = np.array([record["camera"] for record in records])
    cameras = sorted(set(camera) - {"simulated"})
    confidence = np.concatenate(Parallel(-1)(delayed(left_out)(design, camera == each, start) for each in cameras))
    held = [record for each in cameras for record in records if record["camera"] == each]
    print(f"{len(cameras)} cameras, each left out in turn")
    report(held, confidence)
    draw_calibration(held, confidence, plot)


def report(records, confidence):
    kind, snr, own = (np.array([record[key] for record in records]) for key in ("kind", "snr", "own"))
    false, kept, sure = kind == "false", confidence >= Params().faint.min_confidence, confidence > 0.9
    for what, among, counted in (
        ("false, of the candidates over 0.9", sure, false),
        ("the same in the frames as they are, without injected trails", sure & own, false),
        ("kept, of the injected trails over S/N 20", (kind == "injected") & (snr > 20), kept),
        ("kept, of the fainter ones", (kind == "injected") & (snr <= 20), kept),
        ("kept, of the labelled trails", (kind == "labelled") & own, kept),
        ("kept, of the look-alikes in the frames as they are", false & own, kept),
        ("kept, of all look-alikes", false, kept),
    ):
        print(f"{(among & counted).sum():6} of {among.sum():6} = {np.mean(counted[among]):6.1%} {what}")


def draw_calibration(records, confidence, path):
    from matplotlib.figure import Figure

    weight = weights(records)
    is_trail = np.array([record["kind"] != "false" for record in records])
    bins = np.digitize(confidence, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
    stated, found = (np.bincount(bins, weight * each) / np.bincount(bins, weight) for each in (confidence, is_trail))
    figure = Figure(figsize=(4.8, 4.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    axes.plot(stated, found, "o-")
    for x, y, count in zip(stated, found, np.bincount(bins), strict=True):
        axes.annotate(f"{count:,}", (x, y), (6, -10), textcoords="offset points", fontsize=8)
    axes.set(xlabel="confidence", ylabel="share that are trails", xlim=(-0.03, 1.12))
    axes.set_title("Candidates of cameras left out of the fit", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)


def read_records(paths):
    """Each collection also has the real frames as they are, which count once."""
    for number, path in enumerate(paths):
        for record in pickle.loads(path.read_bytes()):
            if not (number and record["own"]):
                yield record | {"copy": (number, record.get("copy"))}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("evidence", type=Path, nargs="+")
    parser.add_argument("-o", "--output", type=Path, default=CURVES, help="by default, the package's own curves")
    parser.add_argument("--judge", type=Path, metavar="PLOT")
    args = parser.parse_args()
    records = list(read_records(args.evidence))
    if args.judge:
        judge(records, args.judge)
        return
    design = Design(records)
    amounts = design.fit()
    args.output.write_text(design.to_toml(amounts))
    print(f"Wrote {args.output}. On the candidates that it was fitted to:")
    report(records, design.confidence(amounts))


if __name__ == "__main__":
    main()
