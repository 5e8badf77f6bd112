import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfda_stream.core import logins, urls


@pytest.mark.parametrize(
    ("typed", "public", "name"),
    [
        (" HTTPS://a:b@Host.test/x/../a b.fits?token=c#d", "https://host.test/a%20b.fits", "a b.fits"),
        ("http://h.test//a/./b/?anything=c", "http://h.test/a/b/", ""),
        ("http://h.test/get?uri=mast:HST/a.fits&api_key=c", "http://h.test/get?uri=mast:HST/a.fits", "a.fits"),
        ("s3://id:se/cret@bucket/a%20b?.fits", "s3://bucket/a%20b?.fits", "a%20b?.fits"),
        ("s3://bucket", "s3://bucket/", ""),
    ],
)
def test_the_public_form(typed, public, name):
    assert logins.public(typed) == logins.public(public) == public
    assert urls.file_name(public) == name


@pytest.mark.parametrize(
    "credentials",
    [
        "token={0}",
        "access_token={0}&password={0}",
        "key=0123456789abcdef{0}",
        "X-Amz-Credential={0}&X-Amz-Date={0}&X-Amz-Expires={0}&X-Amz-Signature={0}",
        "AWSAccessKeyId={0}&Expires={0}&Signature={0}",
        "Policy=0123456789abcdef{0}&Key-Pair-Id={0}&Signature={0}",
    ],
)
@pytest.mark.parametrize(
    ("typed", "in_release_2"),
    [("a.fits?", "a.fits"), ("get?uri=mast:HST/a.fits&", "get?uri=mast:HST/a.fits"), ("get?id=5&", "get#b6dd8cc0d5")],
)
def test_renewed_credentials_leave_a_file_the_place_that_it_had(credentials, typed, in_release_2):
    for number in (1, 2):
        assert logins.public(f"http://h.test/{typed}{credentials.format(number)}") == f"http://h.test/{in_release_2}"


@pytest.mark.parametrize("word", ["http://h.test:80/a@2.fits", "s3://sky/a@2.fits", "10:30@site.fits", "fr?me.fits"])
def test_a_word_without_secrets_is_quoted_whole(word):
    assert logins.hide_secrets(word, [word]) == word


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
