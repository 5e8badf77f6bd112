"""Expansion of the user's inputs (files, folders, globs, URLs and @lists) into the paths and URLs of their files."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from lfda_stream.core import logins
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.formats import FITS, IN_FOLDERS, format_of_name
from lfda_stream.core.text import read_text, unreadable
from lfda_stream.core.urls import file_name, is_url, user_path
from lfda_stream.core.workers import Progress, no_progress
from lfda_stream.instruments.sdss import Selection, is_photoobj_name, parse_name
from lfda_stream.readers.remote.folders import Walk, is_plainly_a_file

_WILDCARD = re.compile(r"[*?[]")
_OWN_FIGURES = ("show.png", "completeness.png")  # the default names of lfda-stream's figures


class Inputs:
    """The files that some inputs name, each once as an absolute path or a URL, with counts of what was skipped.

    Of the files that are found in a folder or by a glob, those of the `chosen` formats are taken. If none are chosen,
    an input's pictures and videos are taken only if it has no FITS image, since they are then only its previews.
    """

    def __init__(
        self,
        inputs: Iterable[str | os.PathLike[str]],
        selection: Selection,
        progress: Progress = no_progress,
        chosen: Collection[str] = (),
    ) -> None:
        self.paths: set[str] = set()
        self.failures: list[Failure] = []  # inputs that name nothing
        self.skipped = 0  # the number of files that were skipped because they are not images
        self.unselected = 0  # the number of images that the selection leaves out
        self.stores = 0  # folders in Zarr format, which are not looked into
        self.other_formats = Counter[str]()  # the images that were skipped for their format, by that
        self._selection, self._chosen = selection, chosen
        self._found: list[tuple[str, str]] = []  # the paths and formats of one input's files, but for FITS
        self._has_fits = False  # whether that input has a FITS image
        self._visited: set[Path] = set()
        self._links: list[str] = []
        self._queries: dict[str, str] = {}  # the whole query of each public URL that does not show its file's name
        self._to_ask: list[str] = []  # the typed URLs that may be folders
        for word in inputs:
            self._add_input(os.fspath(word))
            self._end_input()
        walk = Walk(selection, progress, self.failures)
        for files in walk.files(self._to_ask):
            for url, named in files:
                self._add_file(url, named=named)
            self._end_input()
        self._drop_duplicate_links()
        self.stores += walk.stores
        self.pruned = walk.pruned  # a server's folders that the selection rules out

    def _add_input(self, word: str) -> None:
        """Add the files of one input, whatever its kind, or record that it names nothing."""
        if is_url(word):
            self._add_url(word)
        elif word.startswith("@") and is_url(word[1:]):
            raise InputError("An @list is read from the disk. Download it, and give its path.")
        elif word.startswith("@") and not os.path.lexists(word):
            self._add_list(user_path(word[1:]))
        elif not self._add_existing(word):
            self._report_missing(word, "matches no file" if _WILDCARD.search(word) else "does not exist")

    def _add_url(self, typed: str) -> None:
        """Add the file at a URL without its secrets, or note the URL for the walk if it may be a folder."""
        try:
            url = logins.remember(typed, as_file=True)
        except InputError as error:
            self.failures.append(Failure.from_error("", error))
            return
        if not is_plainly_a_file(url):
            self._to_ask.append(typed)
        elif format_of_name(file_name(url)) or self._is_only_query(url):
            self._add_file(url, named=True)

    def _is_only_query(self, url: str) -> bool:
        """Return whether no other query was typed for a public URL. If one was, a failure says that only one counts."""
        query = logins.login_for(url).query
        if self._queries.setdefault(url, query) == query:
            return True
        fault = "was given again, differing only in a password or token, and was read once"
        self.failures.append(Failure(url, "bad URL", f"{url} {fault}. If those are two files, download them."))
        return False

    def _add_existing(self, word: str) -> bool:
        """Add a file, a folder or the matches of a glob, and return whether there was any."""
        word = word and str(user_path(word))  # a Path takes "" for the current folder
        if os.path.lexists(word):
            self._add_path(Path(word), named=True)
            return True
        matches = sorted(glob.glob(word, recursive=True))  # noqa: PTH207 (Path.glob takes no absolute pattern)
        for match in matches:
            self._add_path(Path(match), named=False)
        return bool(matches)

    def _add_path(self, path: Path, *, named: bool) -> None:
        """Add a local file or folder by its absolute path."""
        path = path.parent.resolve() / path.name if ".." in path.parts[:-1] else path.absolute()
        if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where the folder above may not be read)
            self._add_folder(path.resolve() if path.name == ".." else path)
        else:
            self._add_file(str(path), named=named)

    def _add_folder(self, folder: Path) -> None:
        """Add the files in and below a folder, unless it is a store or was visited before."""
        real = folder.resolve()
        if real in self._visited:  # symbolic links can form a loop
            return
        self._visited.add(real)
        try:
            with os.scandir(folder) as listing:
                entries = sorted((entry.name, is_folder(entry)) for entry in listing)
        except OSError as error:
            self.failures.append(Failure.from_error(str(folder), unreadable(folder, error)))
            return
        if ("zarr.json", False) in entries:  # a store, perhaps the very one that is being filled
            self.stores += 1
            return
        if is_report([name for name, _ in entries]):
            return
        for name, is_subfolder in entries:
            if is_subfolder:
                self._add_folder(folder / name)
            else:
                self._add_file(f"{str(folder).rstrip('/')}/{name}", named=False)

    def _add_file(self, path: str, *, named: bool) -> None:
        """Add one file, or count it as skipped. One that the user `named` explicitly is taken whatever its suffix."""
        name = file_name(path)
        kind = image_format(name)
        self._has_fits |= kind == FITS and not named
        if is_photoobj_name(name) or not (kind or named):
            self.skipped += 1
        elif named or (kind == FITS and FITS in (self._chosen or [FITS])):
            self._take(path)
        else:
            self._found.append((path, kind))

    def _end_input(self) -> None:
        """Take or skip the pictures and videos that were found in one input, now that all its files are known."""
        wanted = self._chosen or ([] if self._has_fits else IN_FOLDERS)
        for path, kind in self._found:
            if kind in wanted:
                self._take(path)
            else:
                self.other_formats[kind] += 1
        self._found, self._has_fits = [], False

    def _take(self, path: str) -> None:
        """Add a file to the paths, unless the selection leaves it out."""
        if not self._selection.takes(name := file_name(path)):
            self.unselected += 1
        else:
            self.paths.add(path)
            if not parse_name(name) and os.path.islink(path):  # noqa: PTH114 (as for is_dir)
                self._links.append(path)

    def _add_list(self, listing: Path) -> None:
        """Add the files, folders, globs and URLs that an @list gives, one on each line."""
        for line in _lines(listing):
            # A plain absolute path is checked only when it is read: checking millions of files here takes hours.
            if (
                line.startswith("/")
                and line.isascii()
                and format_of_name(line)
                and not re.search(r"[*?[]|/\.|//", line)
            ):
                self._add_file(line, named=True)
            elif is_url(line):
                self._add_url(line)
            elif not any(self._add_existing(path) for path in _candidate_paths(line, listing)):
                may_be_url = logins.hide_secrets(line, [line]) != line
                if format_of_name(line) and not _WILDCARD.search(line) and not may_be_url:
                    self._add_path(Path(line), named=True)
                else:
                    self._report_missing(line, f"is listed in {listing} but does not exist")

    def _report_missing(self, word: str, fault: str) -> None:
        word = logins.hide_secrets(word, [word])  # it may be a mistyped URL
        self.failures.append(Failure(word, "missing file", f"'{word}' {fault}. Check its spelling."))

    def _drop_duplicate_links(self) -> None:
        """Remove each symbolic link whose target is already among the paths under another name."""
        if self._links:
            links = set(self._links)
            targets = {os.path.realpath(path) for path in self.paths - links}
            for link in sorted(links):
                if (target := os.path.realpath(link)) in targets:
                    self.paths.remove(link)
                targets.add(target)


def is_folder(entry: os.DirEntry[str]) -> bool:
    """Return whether a folder's entry is a folder. A link that loops, or leads where we may not look, is none."""
    try:
        return entry.is_dir()
    except OSError:
        return False


def image_format(name: str) -> str:
    """Return the format of a file that is found in a folder, by its name, or "" if it is no image of the sky.

    That excludes SDSS's catalogues, and ``._x.fits``, in which macOS keeps the attributes of ``x.fits``.
    """
    return "" if name.startswith("._") or name in _OWN_FIGURES or is_photoobj_name(name) else format_of_name(name)


def is_report(names: Collection[str]) -> bool:
    """Return whether a folder with entries of these names is a report of lfda-stream, whose pictures are no input."""
    return "report.css" in names and "marks.js" in names


def _lines(listing: Path) -> Iterator[str]:
    """Yield the entries of an @list, without comments, and without the quotes and separators that spreadsheets add."""
    for line in read_text(listing, keep_bytes=True, max_line=8192).split("\n"):  # as long as a server lets a URL be
        entry = line.strip().rstrip(",;").strip()
        if len(entry) > 1 and entry[0] + entry[-1] in ('""', "''", "\u201c\u201d"):
            entry = entry[1:-1].replace('""', '"')
        if entry and not entry.startswith("#"):
            yield os.fsdecode(entry.encode("utf-8", "surrogateescape"))  # the same bytes in any locale


def _candidate_paths(line: str, listing: Path) -> Iterator[str]:
    """Yield the paths that a line of an @list may mean.

    It may have Windows' encoding or backslashes, and be relative to the working folder or to the list's folder.
    """
    legacy = os.fsdecode(os.fsencode(line).decode("cp1252", "replace").encode())
    for spelling in dict.fromkeys([line, legacy, line.replace("\\", "/"), legacy.replace("\\", "/")]):
        yield spelling
        yield str(listing.parent / spelling)
