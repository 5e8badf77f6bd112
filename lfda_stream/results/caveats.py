"""What a user must know before trusting a set of results, in the same words wherever they are shown."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from lfda_stream.core.user_paths import quoted
from lfda_stream.core.version import SEARCH_REVISION
from lfda_stream.core.wording import count
from lfda_stream.store.result_sets import Results, Step


@dataclass(frozen=True)
class Caveats:
    """The counts behind the warnings."""

    results: Results
    crowded: int  # frames that reached the limit on candidates
    older: int  # frames that an earlier release searched in another way

    @classmethod
    def of(cls, results: Results, searches: Iterable[Step]) -> "Caveats":
        """Count over the ``search`` steps of a set."""
        steps = list(searches)
        older = [step for step in steps if step.revision < SEARCH_REVISION and results.method != "paper"]
        return cls(
            results, sum(step.count_crowded() for step in steps), sum(sum(step.counts.values()) for step in older)
        )

    def crowded_lines(self) -> Iterator[str]:
        """That trails may be missing."""
        if self.crowded:
            yield (
                f"{count(self.crowded, 'frame')} reached the limit on candidates, and may have more trails. "
                "`lfda-stream frames` flags them `crowded`; raise faint.max_candidates to search them further."
            )

    def lines(self) -> Iterator[str]:
        """Each warning."""
        yield from self.crowded_lines()
        if self.older:
            yield (
                f"The results of {count(self.older, 'frame')} come from an older search, which finds less. "
                f"To search anew, run `{detect_command(self.results)} --overwrite`, or give a new --name to keep both."
            )


def detect_command(results: Results) -> str:
    """The command that goes on with a set of results."""
    words = [f"lfda-stream detect {quoted(results.store.path)}"]
    if results.method != "full":
        words.append(f"--method {results.method}")
    if results.name != results.method:
        words.append(f"--name {results.name}")
    return " ".join(words + [f"--set {key}={value}" for key, value in results.chosen_params().items()])
