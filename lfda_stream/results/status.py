"""How far a store has got, and what has failed."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lfda_stream.core import wording
from lfda_stream.core.errors import Failure
from lfda_stream.core.urls import quoted
from lfda_stream.core.version import SEARCH_REVISION
from lfda_stream.core.wording import count
from lfda_stream.store.documents import Damaged
from lfda_stream.store.result_sets import Results, SavedStep, result_names, stray_folders
from lfda_stream.store.root import ShardPlan, ShardSummary, Store

_MAX_EXAMPLES = 5  # failures of one cause that are printed


@dataclass(frozen=True)
class Caveats:
    """What a user must know before trusting a result set, in the same words wherever it is shown."""

    results: Results
    crowded: int  # frames that reached the limit on candidates
    older: int  # frames that an earlier release searched in another way

    @classmethod
    def of(cls, results: Results, searches: Iterable[SavedStep]) -> "Caveats":
        """Return the caveats of a result set, from its ``search`` steps."""
        steps = list(searches)
        older = [step for step in steps if step.revision < SEARCH_REVISION and results.method != "paper"]
        return cls(
            results, sum(step.count_crowded() for step in steps), sum(sum(step.counts.values()) for step in older)
        )

    def crowded_lines(self) -> Iterator[str]:
        """Yield a warning if some frames had too many candidates, so that trails may be missing."""
        if self.crowded:
            yield (
                f"{count(self.crowded, 'frame')} reached the limit on candidates, and may have more trails. "
                "`lfda-stream frames` flags them `crowded`; raise faint.max_candidates to search them further."
            )

    def lost_names_lines(self) -> Iterator[str]:
        """Yield a warning if some satellites' names are lost, because their file is damaged."""
        if shards := self.results.shards_with_lost_names():
            command = f"lfda-stream identify {quoted(self.results.store.path)} --name {self.results.name} --orbits FILE"
            yield (
                f"The satellites' names of {count(len(shards), 'shard')} ({wording.shard_list(shards)}) are lost, "
                f"since their file is damaged. Run `{command}` again."
            )

    def lines(self) -> Iterator[str]:
        """Yield every warning."""
        yield from self.crowded_lines()
        yield from self.lost_names_lines()
        if self.older:
            yield (
                f"The results of {count(self.older, 'frame')} come from an older search, which finds less. "
                f"To search anew, run `{detect_command(self.results)} --overwrite`, or give a new --name to keep both."
            )


def detect_command(results: Results) -> str:
    """Return the command that goes on with a result set."""
    words = [f"lfda-stream detect {quoted(results.store.path)}"]
    if results.method != "full":
        words.append(f"--method {results.method}")
    if results.name != results.method:
        words.append(f"--name {results.name}")
    return " ".join(words + [f"--set {key}={value}" for key, value in results.chosen_params().items()])


@dataclass
class SearchStatus:
    """The state of one set of results, with the outcomes of its blind search."""

    results: Results
    steps: list[SavedStep] = field(default_factory=list)
    outcomes: Counter[str] = field(default_factory=Counter)
    failures: list[Failure] = field(default_factory=list)
    unsearched: list[int] = field(default_factory=list)
    unfollowed: list[int] = field(default_factory=list)  # handed trails on a cluster, and not yet followed

    @property
    def caveats(self) -> Caveats:
        """What a user should know of these results."""
        return Caveats.of(self.results, self.steps)

    def add(self, shard: int, summary: ShardSummary | None) -> None:
        """Count a shard, whose ingest ended with `summary`."""
        results = self.results
        if not (step := results.search_of(shard, summary)):
            self.unsearched.append(shard)
            return
        self.steps.append(step)
        self.outcomes.update(step.counts)
        self.failures += step.failures
        if followed := results.step(shard, "follow"):
            self.failures += followed.failures
        elif results.step(shard, "leads"):
            self.unfollowed.append(shard)


@dataclass
class Status:
    """The state of a store."""

    store: str
    shards: int = 0
    files: int = 0
    frames: int = 0
    not_ingested: list[int] = field(default_factory=list)
    masks: Counter[str] = field(default_factory=Counter)
    warnings: dict[str, list[str]] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)  # of the ingest, and not tried again since
    removed: int = 0  # files that failed, and that the user has deleted since
    open_files: int = 0  # read and searched by `watch`, and in no shard yet
    strays: list[str] = field(default_factory=list)  # folders among the results that are not results
    searches: dict[str, SearchStatus] = field(default_factory=dict)

    def add(self, shard: int, plan: ShardPlan | None, summary: ShardSummary | None) -> None:
        """Count a shard."""
        self.shards += 1
        if plan:
            self.files += len(plan.paths) - len(plan.retries)
        if summary is None:
            self.not_ingested.append(shard)
        else:
            self.frames += summary.frames
            self.masks.update(summary.masks)
            for warning, sources in summary.warnings.items():
                self.warnings.setdefault(warning, []).extend(sources)
        for search in self.searches.values():
            search.add(shard, summary)

    def to_json(self) -> dict[str, Any]:
        """Return what ``status --json`` prints."""
        ingested = self.shards - len(self.not_ingested)
        return {
            "store": self.store,
            "shards": {"planned": self.shards, "ingested": ingested, "not_ingested": self.not_ingested},
            "files": {"planned": self.files, "failed": len(self.failures)},
            "frames": {"ingested": self.frames, "masks": self.masks},
            "failures": _grouped(self.failures),
            "warnings": self.warnings,
            "failed_and_removed": self.removed,
            "files_in_open_shard": self.open_files,
            "results": {
                name: {
                    "method": search.results.method,
                    "shards": {
                        "searched": len(search.steps),
                        "not_searched": search.unsearched,
                        "not_followed": search.unfollowed,
                    },
                    "frames": {"searched": search.outcomes.total()} | {k: search.outcomes[k] for k in wording.OUTCOMES},
                    "failures": _grouped(search.failures),
                    "crowded_frames": search.caveats.crowded,
                    "frames_of_older_search": search.caveats.older,
                }
                for name, search in self.searches.items()
            },
        }

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        """Yield the lines that ``status`` prints."""
        yield self.store
        yield f"Planned:  {count(self.shards, 'shard')}, {count(self.files, 'file')}"
        ingested = count(self.shards - len(self.not_ingested), "shard")
        yield f"Ingested: {ingested}, {count(self.frames, 'frame')}; {count(len(self.failures), 'file')} failed"
        yield from _indented(wording.mask_lines(self.masks))
        yield from _indented(wording.warning_lines(self.warnings))
        yield from _to_do(self.not_ingested)
        yield from _failure_lines(self.failures)
        if self.removed:
            yield f"  Deleted since they could not be read: {count(self.removed, 'file')}"
        if self.open_files:
            yield f"  {open_files_line(self.open_files)}"
        for name, search in self.searches.items():
            done = f"{count(len(search.steps), 'shard')}, {count(search.outcomes.total(), 'frame')}"
            yield f"Searched: {done}, as '{name}' (method {search.results.method})"
            yield from _indented(wording.outcome_lines(search.outcomes))
            yield from _indented(f"warning: {line}" for line in search.caveats.lines())
            yield from _to_do(search.unsearched)
            yield from _to_do(search.unfollowed, "follow")
            yield from _failure_lines(search.failures)
        if not self.searches:
            yield "Searched: 0 shards, 0 frames"
        if self.strays:
            yield f"Skipped in results/, as they are no sets of results: {', '.join(self.strays)}"


def open_files_line(files: int) -> str:
    """Return a phrase that says how many files of `watch` are in no shard yet, and what to do."""
    return f"{count(files, 'file')} of `watch` in no shard yet (end it with Ctrl-C or, if it was killed, run `detect`)"


def read_status(store: Store) -> Status:
    """Return a store's state, from each shard's plan, summary and results. Damage is listed as a failure."""
    status, failures = Status(str(store.path), open_files=store.open_files(), strays=stray_folders(store)), _Failures()
    for name in result_names(store):
        with failures.noting_damage():
            status.searches[name] = SearchStatus(Results.open(store, name))
    for shard in store.shards():
        plan = summary = None
        with failures.noting_damage():
            plan = store.plan(shard)
        with failures.noting_damage():
            summary = store.summary(shard)
            if store.is_lost(shard):
                raise store.lost_error(shard)
        failures.add_shard(plan, summary)
        status.add(shard, plan, summary)
    status.failures, status.removed = failures.remaining()
    return status


class _Failures:
    """The last failure of each file."""

    def __init__(self) -> None:
        self._by_path: dict[str, Failure] = {}
        self._were_there: set[str] = set()

    @contextlib.contextmanager
    def noting_damage(self) -> Iterator[None]:
        """Return a context manager that catches `Damaged`, and notes it as a failure."""
        try:
            yield
        except Damaged as error:
            self._by_path[str(error.path)] = error.as_failure()

    def add_shard(self, plan: ShardPlan | None, summary: ShardSummary | None) -> None:
        """Note a shard's failures, and forget the earlier ones of the files that it tries again."""
        for path in plan.retries if plan else ():
            self._by_path.pop(path, None)
        if summary and summary.failures:
            failed = {failure.path: failure for failure in summary.failures}
            files = zip(plan.paths if plan else (), summary.files, strict=False)
            self._were_there.update(path for path, fingerprint in files if fingerprint and path in failed)
            self._by_path |= failed

    def remaining(self) -> tuple[list[Failure], int]:
        """Return the failures, except those of files that the user has deleted since, and the number of those."""
        removed = {path for path in self._were_there & self._by_path.keys() if _is_removed(path)}
        return [failure for path, failure in self._by_path.items() if path not in removed], len(removed)


def _is_removed(path: str) -> bool:
    return not os.path.lexists(path) and os.access(Path(path).parent, os.X_OK)


def _grouped(failures: list[Failure]) -> dict[str, list[dict[str, str]]]:
    return {
        cause: [{"path": failure.path, "message": failure.message} for failure in group]
        for cause, group in wording.by_cause(failures).items()
    }


def _indented(lines: Iterator[str]) -> Iterator[str]:
    return (f"  {line}" for line in lines)


def _to_do(shards: list[int], verb: str = "do") -> Iterator[str]:
    if shards:
        yield f"  Shards still to {verb}: {wording.shard_list(shards)}"


def _failure_lines(failures: list[Failure]) -> Iterator[str]:
    """Yield the number of failures of each cause, and the messages of the first few."""
    for cause, group in wording.by_cause(failures).items():
        yield f"  Failed, {cause}: {len(group):,}"
        yield from (f"    {failure.message}" for failure in group[:_MAX_EXAMPLES])
        if len(group) > _MAX_EXAMPLES:
            yield f"    ... and {len(group) - _MAX_EXAMPLES:,} more, which --json lists"
