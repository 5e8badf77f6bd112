import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfda_stream.core import logins, urls


@pytest.mark.parametrize(
    ("typed", "public", "name"),
    [
        (" HTTPS://a:b@Host.test/x/../a b.fits?token=c#d", "https://host.test/a%20b.fits", "a b.fits"),
        ("http://h.test//a/./b/?anything=c", "http://h.test/a/b/", ""),
        ("http://h.test/get?uri=mast:HST/a.fits&key=c", "http://h.test/get?uri=mast:HST/a.fits", "a.fits"),
        ("s3://id:se/cret@bucket/a%20b?.fits", "s3://bucket/a%20b?.fits", "a%20b?.fits"),
        ("s3://bucket", "s3://bucket/", ""),
    ],
)
def test_the_public_form(typed, public, name):
    assert logins.public(typed) == logins.public(public) == public
    assert urls.file_name(public) == name


def test_two_cutouts_stay_two_and_each_is_asked_for_as_it_was_typed():
    typed = [f"http://h.test/a.fits?center={place}" for place in (1, 2)]
    public = list(map(logins.remember, typed))
    assert public[0] != public[1]
    assert list(map(logins.with_secrets, public)) == typed
    assert logins.with_secrets("http://h.test/b.fits") == "http://h.test/b.fits"


def test_a_secret_goes_to_its_own_server_alone():
    logins.remember("https://a:b@h.test/frames/?token=c")
    assert logins.with_secrets("https://h.test/301/x.fits") == "https://a:b@h.test/301/x.fits?token=c"
    for other in ("http://h.test/x.fits", "https://h.test:8443/x.fits", "https://other.test/x.fits"):
        assert logins.with_secrets(other) == other


@given(st.text(min_size=1).filter(lambda name: "/" not in name and name not in (".", "..")))
def test_any_name_survives_a_url(name):
    url = urls.child("http://h.test/a/", name)
    assert (urls.file_name(url), urls.folder_of(url), logins.public(url)) == (name, "http://h.test/a/", url)
