"""S3, against moto's server on loopback."""

import os

import pytest

from tests.commands import lfda, searched

boto3 = pytest.importorskip("boto3")
moto_server = pytest.importorskip("moto.server")


@pytest.fixture
def bucket(tree, monkeypatch):
    server = moto_server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "EC2_METADATA_DISABLED": "true",  # this and the next three turn off every search for credentials
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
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
