import csv
import io

import pytest

from lfda_stream.core import logins
from lfda_stream.readers.remote import limits, servers
from lfda_stream.simulate import Place, write_frame, write_photoobj
from tests.commands import searched, small_sky, tables
from tests.servers import serving

PLACES = [Place(band, camcol, field) for camcol, field in ((1, 11), (1, 12), (2, 40)) for band in "ugriz"]


@pytest.fixture(autouse=True)
def a_new_process(monkeypatch):
    """Short pauses, no proxy, and no memory of another test's server."""
    monkeypatch.setenv(limits.TIMEOUT_S.variable, "1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    logins._typed.clear()
    servers._servers.clear()


@pytest.fixture(scope="session")
def tree(tmp_path_factory):
    """Three fields in five bands, laid out as SDSS's archive is. Each r frame has a trail."""
    root = tmp_path_factory.mktemp("tree")
    for place in PLACES:
        sky = small_sky(place.field, trail=place.band == "r")
        frame, catalog = write_frame(root, sky, place), write_photoobj(root, sky.sources, place)
        run = int(frame.name.split("-")[2])
        for path, folder in ((frame, root / "frames" / "301"), (catalog, root / "301")):
            (folder / str(run) / str(place.camcol)).mkdir(parents=True, exist_ok=True)
            path.replace(folder / str(run) / str(place.camcol) / path.name)
    return root


@pytest.fixture
def server(tree):
    with serving(tree) as archive:
        yield archive


@pytest.fixture(scope="session")
def without_paths():
    def read(store):
        trails, frames = tables(store)
        return trails, [row | {"path": ""} for row in csv.DictReader(io.StringIO(frames))]

    return read


@pytest.fixture(scope="session")
def from_disk(tree, tmp_path_factory, without_paths):
    store = tmp_path_factory.mktemp("disk")
    searched(tree, store)
    assert {row["mask_kind"] for row in without_paths(store)[1]} == {"photoobj"}
    return without_paths(store)
