"""Small pieces of the sentences that summaries are made of."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from lfda_stream.core.errors import Failure

# The values of `FrameInfo.mask_kind`, and how a summary names them.
MASK_KINDS = {
    "photoobj": "an SDSS photoObj",
    "stars": "a star catalogue",
    "sextractor": "a SExtractor catalogue",
    "image": "sources found in the image",
}
OUTCOMES = {"trails": "with trails", "none": "without", "skipped": "skipped", "failed": "failed"}
_MOST_NAMED = 3


def count(number: int, noun: str) -> str:
    """``1 frame``, ``2,000 frames``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def size(size_bytes: float) -> str:
    """``4.8 MB``."""
    power = min(4, (len(str(int(size_bytes))) - 1) // 3)
    return f"{size_bytes / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def runs(numbers: Iterable[int]) -> list[range]:
    """Rising numbers as runs of neighbours."""
    found: list[range] = []
    for number in numbers:
        start = found.pop().start if found and found[-1].stop == number else number
        found.append(range(start, number + 1))
    return found


def shard_list(shards: Iterable[int], most: int = 20) -> str:
    """``0-3, 7``."""
    spans = [f"{run.start}-{run[-1]}" if len(run) > 1 else str(run.start) for run in runs(shards)]
    return ", ".join(spans if len(spans) <= most else [*spans[:most], "..."])


def mask_lines(masks: Mapping[str, int]) -> Iterator[str]:
    """How many frames got which kind of mask."""
    if masks:
        kinds = (f"{masks[kind]:,} from {words}" for kind, words in MASK_KINDS.items() if masks.get(kind))
        yield f"Masks: {', '.join(kinds)}."


def outcome_lines(outcomes: Mapping[str, int]) -> Iterator[str]:
    """How many frames had which outcome."""
    if kinds := [f"{outcomes[kind]:,} {words}" for kind, words in OUTCOMES.items() if outcomes.get(kind)]:
        yield f"Frames: {', '.join(kinds)}."


def warning_lines(warnings: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Each warning once, with the first few of its files."""
    for warning, sources in warnings.items():
        others = f" and {len(sources) - _MOST_NAMED:,} more" if len(sources) > _MOST_NAMED else ""
        yield f"warning: {', '.join(sources[:_MOST_NAMED])}{others}: {warning}"


def by_cause(failures: Iterable[Failure]) -> dict[str, list[Failure]]:
    """Failures in groups, the largest first."""
    groups = defaultdict(list)
    for failure in failures:
        groups[failure.cause].append(failure)
    return dict(sorted(groups.items(), key=lambda group: -len(group[1])))
