"""From what the user typed (files, folders, globs, URLs and @lists) to the places of FITS files."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from lfda_stream.core import logins
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.text import read_text, unreadable
from lfda_stream.core.urls import file_name, is_url, user_path
from lfda_stream.instruments.sdss import Selection, is_photoobj_name, parse_name
from lfda_stream.readers.fits_stream import is_fits_name
from lfda_stream.readers.remote.folders import Walk

_WILDCARD = re.compile(r"[*?[]")


class Inputs:
    """The FITS files that some inputs name, each once as an absolute path or a URL, and what was left out."""

    def __init__(self, inputs: Iterable[str | os.PathLike[str]], selection: Selection) -> None:
        self.paths: set[str] = set()
        self.failures: list[Failure] = []  # inputs that name nothing
        self.passed_over = 0  # other kinds of file
        self.unselected = 0
        self.stores = 0  # folders in Zarr format, which are not looked into
        self._selection = selection
        self._visited: set[Path] = set()
        self._links: list[str] = []
        self._walk = Walk(selection, self.failures)
        for word in inputs:
            self._add_input(os.fspath(word))
        self._drop_aliases()
        self.stores += self._walk.stores
        self.pruned = self._walk.pruned  # a server's folders that the selection rules out

    def _add_input(self, word: str) -> None:
        if is_url(word):
            self._add_url(word)
        elif word.startswith("@") and is_url(word[1:]):
            raise InputError("An @list is read from the disk. Download it, and give its path.")
        elif word.startswith("@") and not os.path.lexists(word):
            self._add_list(user_path(word[1:]))
        elif not self._add_existing(word):
            self._miss(word, "matches no file" if _WILDCARD.search(word) else "does not exist")

    def _add_url(self, typed: str) -> None:
        try:
            url = logins.remember(typed)
        except InputError as error:
            self.failures.append(Failure.from_error("", error))
            return
        for file, named in self._walk.files(url):
            self._add_file(file, named=named)

    def _add_existing(self, word: str) -> bool:
        """Add a file, a folder or what a glob matches. False if there is no such thing."""
        word = word and str(user_path(word))  # a Path takes "" for the current folder
        if os.path.lexists(word):
            self._add_path(Path(word), named=True)
            return True
        matches = sorted(glob.glob(word, recursive=True))  # noqa: PTH207 (Path.glob takes no absolute pattern)
        for match in matches:
            self._add_path(Path(match), named=False)
        return bool(matches)

    def _add_path(self, path: Path, *, named: bool) -> None:
        path = path.parent.resolve() / path.name if ".." in path.parts[:-1] else path.absolute()
        if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where the folder above may not be read)
            self._add_folder(path.resolve() if path.name == ".." else path)
        else:
            self._add_file(str(path), named=named)

    def _add_folder(self, folder: Path) -> None:
        real = folder.resolve()
        if real in self._visited:  # links can lead in a circle
            return
        self._visited.add(real)
        try:
            with os.scandir(folder) as listing:
                entries = sorted((entry.name, entry.is_dir()) for entry in listing)
        except OSError as error:
            self.failures.append(Failure.from_error(str(folder), unreadable(folder, error)))
            return
        if ("zarr.json", False) in entries:  # a store, perhaps the very one that is being filled
            self.stores += 1
            return
        for name, is_folder in entries:
            if is_folder:
                self._add_folder(folder / name)
            else:
                self._add_file(f"{str(folder).rstrip('/')}/{name}", named=False)

    def _add_file(self, path: str, *, named: bool) -> None:
        name = file_name(path)
        if not (is_image_name(name) or (named and not is_photoobj_name(name))):
            self.passed_over += 1
        elif not self._selection.takes(name):
            self.unselected += 1
        else:
            self.paths.add(path)
            if not parse_name(name) and os.path.islink(path):  # noqa: PTH114 (as for is_dir)
                self._links.append(path)

    def _add_list(self, listing: Path) -> None:
        for line in _lines(listing):
            # Whether a plain absolute path exists is left to its job: asking takes hours for millions of files.
            if line.startswith("/") and line.isascii() and is_fits_name(line) and not re.search(r"[*?[]|/\.|//", line):
                self._add_file(line, named=True)
            elif is_url(line):
                self._add_url(line)
            elif not any(self._add_existing(reading) for reading in _readings(line, listing)):
                if is_fits_name(line) and not _WILDCARD.search(line):
                    self._add_path(Path(line), named=True)
                else:
                    self._miss(line, f"is listed in {listing} but does not exist")

    def _miss(self, word: str, fault: str) -> None:
        self.failures.append(Failure(word, "missing file", f"'{word}' {fault}. Check its spelling."))

    def _drop_aliases(self) -> None:
        """Keep one name of a file that links give several."""
        if self._links:
            links = set(self._links)
            targets = {os.path.realpath(path) for path in self.paths - links}
            for link in sorted(links):
                if (target := os.path.realpath(link)) in targets:
                    self.paths.remove(link)
                targets.add(target)


def is_image_name(name: str) -> bool:
    """Whether a file that is found in a folder is to be read. macOS keeps the attributes of x.fits in ._x.fits."""
    return is_fits_name(name) and not name.startswith("._") and not is_photoobj_name(name)


def _lines(listing: Path) -> Iterator[str]:
    """The entries of a list, without comments, and without the quotes and separators that spreadsheets add."""
    for line in read_text(listing, keep_bytes=True).split("\n"):
        entry = line.strip().rstrip(",;").strip()
        if len(entry) > 1 and entry[0] + entry[-1] in ('""', "''", "\u201c\u201d"):
            entry = entry[1:-1].replace('""', '"')
        if entry and not entry.startswith("#"):
            yield os.fsdecode(entry.encode("utf-8", "surrogateescape"))  # the same bytes in any locale


def _readings(line: str, listing: Path) -> Iterator[str]:
    """What a line may mean: as it is or as Windows wrote it, from here or from the list's folder."""
    legacy = os.fsdecode(os.fsencode(line).decode("cp1252", "replace").encode())
    for spelling in dict.fromkeys([line, legacy, line.replace("\\", "/"), legacy.replace("\\", "/")]):
        yield spelling
        yield str(listing.parent / spelling)
