"""S3, against moto's server and a faulty one on loopback."""

import os

import pytest

from tests.commands import PROGRAM, lfda, run, searched, small_sky, write_image
from tests.servers import Answer, serving

boto3 = pytest.importorskip("boto3")
moto_server = pytest.importorskip("moto.server")


def use_endpoint(monkeypatch, url):
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "ENDPOINT_URL": url,
        "EC2_METADATA_DISABLED": "true",  # this and the next three turn off every search for credentials
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)


@pytest.fixture
def bucket(tree, monkeypatch):
    server = moto_server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    use_endpoint(monkeypatch, f"http://127.0.0.1:{server.get_host_and_port()[1]}")
    monkeypatch.setenv("LFDA_STREAM_TIMEOUT", "10")
    client = boto3.Session().client("s3")
    client.create_bucket(Bucket="sky")
    for path in tree.rglob("*.fits*"):
        client.put_object(Bucket="sky", Key=f"dr 17/{path.relative_to(tree)}", Body=path.read_bytes())
    yield client
    client.close()
    server.stop()


def test_a_bucket_gives_the_tables_of_the_disk(bucket, tmp_path, from_disk, without_paths):
    searched("s3://test:hunter/2@sky/dr 17/frames", tmp_path)
    assert without_paths(tmp_path) == from_disk
    assert "hunter" not in lfda("frames", tmp_path).stdout
    lfda("detect", tmp_path, "--keep", "trails")
    assert len(list(tmp_path.glob("shards/*/*/image/c.*"))) == 3
    lfda("detect", tmp_path, "--overwrite")
    assert without_paths(tmp_path) == from_disk
    said = lfda("ingest", "s3://sky/no.fits", "s3://none/", "-o", tmp_path, status=1).stderr
    assert "s3://sky/no.fits is not on its server" in said
    assert "s3://none/ is not on its server" in said


@pytest.fixture
def endpoint(tmp_path, monkeypatch):
    """A plain web server in the place of S3, which has the object s3://sky/a.fits and refuses listings."""
    write_image(tmp_path / "www/sky/a.fits", small_sky(1).image)
    with serving(tmp_path / "www") as server:
        use_endpoint(monkeypatch, server.url)
        server.faults["sky"].extend([403] * 20)
        yield server


@pytest.mark.parametrize("says_length", [True, False])
@pytest.mark.parametrize(("cuts", "status", "words"), [(2, 0, "Stored 1 new frame"), (4, 1, "cut short")])
def test_a_cut_download_is_tried_again(endpoint, tmp_path, says_length, cuts, status, words):
    content = (endpoint.root / "sky/a.fits").read_bytes()
    answers = [Answer([content[:5000]], {"Content-Length": len(content)} if says_length else {})] * cuts
    endpoint.script = lambda request: request.requestline.startswith("GET /sky/a") and answers and answers.pop()
    assert words in lfda("ingest", "s3://sky/a.fits", "-o", tmp_path / "s", status=status).stderr


def test_a_large_object_is_not_requested(endpoint, tmp_path, monkeypatch):
    monkeypatch.setenv("LFDA_STREAM_MAX_GB", "0.0001")
    assert "$LFDA_STREAM_MAX_GB" in lfda("ingest", "s3://sky/a.fits", "-o", tmp_path / "s", status=1).stderr
    assert not endpoint.gets("a.fits")


def test_the_remedy_for_a_requester_pays_bucket_works(endpoint, tmp_path, monkeypatch):
    endpoint.script = lambda request: None if request.headers["x-amz-request-payer"] else Answer(status=403)
    said = lfda("ingest", "s3://sky/a.fits", "-o", tmp_path / "s", status=1).stderr
    assert "FSSPEC_S3_REQUESTER_PAYS=true" in said
    assert "netrc" not in said
    monkeypatch.setenv("FSSPEC_S3_REQUESTER_PAYS", "true")
    assert "Stored 1 new frame" in run([*PROGRAM, "ingest", "s3://sky/a.fits", "-o", tmp_path / "s", "-j", 1]).stderr


def test_a_proxy_or_a_profile_at_fault_is_named(endpoint, tmp_path, monkeypatch):
    endpoint.script = lambda request: Answer(status=407)
    assert "proxy wants a login" in lfda("ingest", "s3://sky/a.fits", "-o", tmp_path / "s", status=1).stderr
    monkeypatch.setenv("AWS_PROFILE", "absent")
    assert "$AWS_PROFILE" in lfda("ingest", "s3://sky/a.fits", "-o", tmp_path / "s", status=1).stderr
