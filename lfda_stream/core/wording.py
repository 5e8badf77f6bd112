"""Phrases and lines that the commands' summaries share."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from lfda_stream.core.errors import Failure

# How a summary names each value of `FrameInfo.mask_kind`, and each outcome of a frame's search.
MASK_KINDS = {
    "photoobj": "an SDSS photoObj",
    "stars": "a star catalogue",
    "sextractor": "a SExtractor catalogue",
    "image": "sources found in the image",
}
OUTCOMES = {"trails": "with trails", "none": "without", "skipped": "skipped", "failed": "failed"}
_MAX_FILES_NAMED = 3


def count(number: int, noun: str) -> str:
    """Return a number with its noun, in the plural if need be: ``1 frame``, ``2,000 frames``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def size(size_bytes: float) -> str:
    """Return a number of bytes in a fitting decimal unit, such as ``4.8 MB``."""
    power = min(4, (len(str(int(size_bytes))) - 1) // 3)
    return f"{size_bytes / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def consecutive_ranges(numbers: Iterable[int]) -> list[range]:
    """Group rising integers into ranges without gaps: 0, 1, 2, 7 gives ``[range(0, 3), range(7, 8)]``."""
    found: list[range] = []
    for number in numbers:
        start = found.pop().start if found and found[-1].stop == number else number
        found.append(range(start, number + 1))
    return found


def shard_list(shards: Iterable[int], most: int = 20) -> str:
    """Return rising shard numbers as text such as ``0-3, 7``, cut short after `most` ranges."""
    spans = [f"{run.start}-{run[-1]}" if len(run) > 1 else str(run.start) for run in consecutive_ranges(shards)]
    return ", ".join(spans if len(spans) <= most else [*spans[:most], "..."])


def mask_lines(masks: Mapping[str, int]) -> Iterator[str]:
    """Yield a line that says how many frames got each kind of mask, unless there are no frames."""
    if masks:
        kinds = (f"{masks[kind]:,} from {words}" for kind, words in MASK_KINDS.items() if masks.get(kind))
        yield f"Masks: {', '.join(kinds)}."


def outcome_lines(outcomes: Mapping[str, int]) -> Iterator[str]:
    """Yield a line that says how many frames had each outcome of the search, unless there are no frames."""
    if kinds := [f"{outcomes[kind]:,} {words}" for kind, words in OUTCOMES.items() if outcomes.get(kind)]:
        yield f"Frames: {', '.join(kinds)}."


def warning_lines(warnings: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Yield a line for each warning, with the first few of the files that `warnings` lists for it."""
    for warning, sources in warnings.items():
        others = f" and {len(sources) - _MAX_FILES_NAMED:,} more" if len(sources) > _MAX_FILES_NAMED else ""
        yield f"warning: {', '.join(sources[:_MAX_FILES_NAMED])}{others}: {warning}"


def by_cause(failures: Iterable[Failure]) -> dict[str, list[Failure]]:
    """Return the failures grouped by their cause, with the largest group first."""
    groups = defaultdict(list)
    for failure in failures:
        groups[failure.cause].append(failure)
    return dict(sorted(groups.items(), key=lambda group: -len(group[1])))
