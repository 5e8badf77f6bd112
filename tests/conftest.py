import os
from pathlib import Path

import pytest
from astropy.utils import iers
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# astropy, the tests' reference for times, would fetch a new list of leap seconds once its own has expired.
iers.conf.auto_download, iers.conf.auto_max_age = False, None


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds the real frames, in `sdss/` and `other/`."""
    folder = Path(os.environ.get("LFDA_STREAM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "sdss").is_dir():
        pytest.skip(f"no real frames in {folder}; set LFDA_STREAM_DATA to a folder with sdss/ and other/")
    return folder
