"""Which addresses are one file, which are folders, and what of them is ever shown or stored."""

import re
from urllib.parse import quote

import pytest

from lfda_stream import InputError, ingest_files
from lfda_stream.core import logins
from tests.commands import lfda, rows, small_sky, write_image
from tests.servers import Answer, serving

LONG = "0123456789abcdef0123456789abcde"


@pytest.fixture
def service(tmp_path):
    """A server that gives one of four images, chosen by the last digit from 1 to 4 in the address."""
    images = {str(n): write_image(tmp_path / f"disk/{n}.fits", small_sky(n).image).read_bytes() for n in range(1, 5)}

    def script(request):
        if digits := re.findall("[1-4]", request.path):
            disposition = server.disposition.format(digits[-1])
            return Answer([images[digits[-1]]], {"Content-Disposition": disposition} if disposition else {})
        return Answer(status=404)

    with serving(tmp_path) as server:
        server.script, server.disposition = script, 'attachment; filename="c4d_{}.fits"'
        yield server


def stored(store, column):
    return sorted(frame[column] for frame in rows("frames", store))


@pytest.mark.parametrize(
    "address",
    [
        "/get?bandpass={}",
        "/a.fits?designation=J000000.00%2B000000.{}",
        "/get?file=a.fits&obskey={}",
        "/get?file=a.fits&pass={}",
        "/get?key=night/{}.fits",
        "/get?token=abc;id={}",
        "/get?token=" + LONG + "{}",
        "/retrieve/abc/?hdus=0,{}",
    ],
)
def test_distinct_addresses_are_distinct_files(service, tmp_path, address):
    typed = [service.url + address.format(number) for number in range(1, 5)]
    assert "Stored 3 new frames" in lfda("ingest", *typed[:3], "-o", tmp_path / "s").stderr
    assert "Stored 1 new frame" in lfda("ingest", typed[3], "-o", tmp_path / "s").stderr
    assert "4 already stored" in lfda("ingest", *typed, "-o", tmp_path / "s").stderr


def test_addresses_that_differ_only_in_a_credential_are_not_merged_in_silence(service, tmp_path):
    typed = [f"{service.url}/get?size=9&token={LONG}{number}" for number in (1, 2)]
    said = lfda("ingest", *typed, "-o", tmp_path / "s", status=1).stderr
    assert "Stored 1 new frame" in said
    assert "only in a password or token" in said


@pytest.mark.parametrize(
    "address", ["/get?bandpass=1", "/get?f=a.fits&sigma=1", "/get?sid=x;f=1.fits", "/a?key=1.fits"]
)
def test_a_store_of_release_2_keeps_its_frames(service, tmp_path, monkeypatch, address):
    with monkeypatch.context() as release_2:
        release_2.setattr(logins, "_public_query", lambda _, query: logins._public_query_of_release_2(query))
        lfda("ingest", service.url + address, "-o", tmp_path / "s")
        lfda("detect", tmp_path / "s", "--keep", "trails")
    logins._typed.clear()
    logins._from_environment.cache_clear()
    monkeypatch.setenv(logins.VARIABLE, service.url + address)
    assert not list(tmp_path.glob("s/shards/*/*/image/c.*"))
    lfda("detect", tmp_path / "s", "--overwrite")
    assert "Stored 0 new frames" in lfda("ingest", service.url + address, "-o", tmp_path / "s").stderr


def test_an_address_that_ends_in_a_slash_may_be_a_file(service, tmp_path, monkeypatch):
    typed = [f"{service.url}/retrieve/1/", f"{service.url}/retrieve/1/?hdus=0,2", f"{service.url}/retrieve/3/"]
    lfda("ingest", *typed, "-o", tmp_path / "s")
    assert [name[:6] for name in stored(tmp_path / "s", "frame_id")] == ["c4d_1_", "c4d_2_", "c4d_3_"]
    assert not [request for request in service.requests if request.path == "/retrieve/"]
    lfda("detect", tmp_path / "s", "--keep", "trails")
    assert not list(tmp_path.glob("s/shards/*/*/image/c.*"))
    logins._typed.clear()
    assert logins.VARIABLE in lfda("detect", tmp_path / "s", "--overwrite", status=1).stderr
    monkeypatch.setenv(logins.VARIABLE, typed[1])
    lfda("detect", tmp_path / "s", "--overwrite")


@pytest.mark.parametrize(
    ("disposition", "name"),
    [
        ("", "1"),
        ("attachment; filename=a.fits.fz", "a.fits.fz"),
        ("attachment; filename=x.fits; filename*=UTF-8''%E2%82%AC%20%231.fits", "€ #1.fits"),
        ('inline; filename="../../a.fits"', "a.fits"),
        ('attachment; filename="C:\\\\data\\\\a.fits"', "a.fits"),
        ("filename=a b.fits", "a b.fits"),
        ('attachment; filename=".."', "1"),
        ("attachment; filename*=nonsense''a%00.fits", "1"),
    ],
)
def test_the_server_names_such_a_file(service, tmp_path, disposition, name):
    service.disposition = disposition
    lfda("ingest", f"{service.url}/retrieve/1/", "-o", tmp_path / "s")
    assert stored(tmp_path / "s", "source") == [name]


def test_such_a_file_may_be_linked_from_an_index_or_lie_behind_a_redirect(service, tmp_path):
    files = service.script
    answers = {"/all/": Answer([b'<a href="1/">']), "/moved/": Answer([], {"Location": "/elsewhere/2"}, 302)}
    service.script = lambda request: answers.get(request.path) or files(request)
    lfda("ingest", f"{service.url}/all/", f"{service.url}/moved/", "-o", tmp_path / "s")
    assert stored(tmp_path / "s", "source") == ["c4d_1.fits", "c4d_2.fits"]


@pytest.mark.parametrize("address", ["/cone/?radius=5", "/cone?radius=5"])
def test_a_catalogue_may_have_such_an_address(service, tmp_path, address):
    answer = Answer([b"x,y\n20,30\n"], {"Content-Disposition": "attachment; filename=stars.csv"})
    service.script = lambda request: answer if request.path == address else None
    lfda("ingest", tmp_path / "disk/1.fits", "-o", tmp_path / "s", "--catalog", service.url + address)
    assert stored(tmp_path / "s", "mask_kind") == ["sextractor"]


def test_each_folder_keeps_its_own_token(tmp_path):
    for number, folder in enumerate("ab"):
        write_image(tmp_path / folder / "x.fits", small_sky(number).image)
    with serving(tmp_path) as server:
        server.script = lambda request: None if request.path[1] == request.path[-1] else Answer(status=403)
        said = lfda("ingest", f"{server.url}/a/?t=a", f"{server.url}/b/?t=b", "-o", tmp_path / "s").stderr
    assert "Stored 2 new frames" in said


@pytest.mark.parametrize(
    "query",
    [
        "t=hunter;file=1.fits",
        "hunter;file=1.fits",
        "v=0;token=hunter;file=1.fits",
        "url=https://ann:hunter@h.test/1.fits",
        "url=" + quote("https://h.test/get?t=hunter&f=1.fits", safe=""),
    ],
)
def test_no_token_reaches_the_store_beside_a_file_name(service, tmp_path, query):
    done = lfda("ingest", f"{service.url}/get?{query}", "-o", tmp_path / "s")
    assert stored(tmp_path / "s", "source") == ["1.fits"]
    assert "hunter" not in done.output + lfda("frames", tmp_path / "s").stdout


@pytest.mark.parametrize("password", ["hunter€", "hunter%E2%82%AC", "hunteré"])
def test_a_password_is_sent_in_utf_8_even_after_a_space(service, tmp_path, password):
    service.login = "ann:" + password.replace("%E2%82%AC", "€")
    typed = " " + service.url.replace("//", f"//ann:{password}@") + "/1.fits"
    assert "hunter" not in lfda("ingest", typed, "-o", tmp_path / "s").output
    assert "hunter" not in lfda("detect", typed).output


def test_a_password_that_cannot_be_sent_has_a_remedy(service, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login ann password hunter€\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    said = lfda("ingest", f"{service.url}/1.fits", "-o", tmp_path / "s", status=1).stderr
    assert logins.VARIABLE in said
    assert "hunter" not in said


@pytest.mark.parametrize("secret", ["ann:hunter 2\\'@{}/a.fits", "{}/a.fits?t=hunter2"])
@pytest.mark.parametrize(
    "command",
    [
        "URL",
        "status s URL",
        "status URL",
        "ingest a -o s -j URL",
        "ingest a -o s --codec=URL",
        "ingest a -o s --run URL",
    ],
)
def test_a_misplaced_url_is_not_echoed(service, tmp_path, monkeypatch, command, secret):
    monkeypatch.chdir(tmp_path)
    typed = "http://" + secret.format(service.url.removeprefix("http://"))
    assert "hunter" not in lfda(*(word.replace("URL", typed) for word in command.split()), status=2).output.lower()


@pytest.mark.parametrize("form", ["<http://{}>", "http:/{}", "{}", "url=http://{}"])
def test_a_mistyped_url_is_not_echoed(service, tmp_path, form):
    typed = form.format(f"ann:hunter2@{service.url.removeprefix('http://')}/a.fits")
    (tmp_path / "list").write_text(typed)
    for word in (typed, f"@{tmp_path / 'list'}"):
        with pytest.raises(InputError, match="does not exist") as raised:
            ingest_files(word, tmp_path / "s")
        assert "hunter" not in str(raised.value)
