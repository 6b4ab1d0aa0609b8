import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
import sunpy.map
from astropy.utils import iers

import sunpy_dem
from sunpy_dem.adapters.aia import _degradation

mpl.use("agg")
iers.conf.auto_download = False


@pytest.fixture(autouse=True)
def _offline_and_tidy(monkeypatch):
    """A cached degradation table must not make results differ between machines."""
    monkeypatch.setattr(_degradation, "_fetched_table", lambda: None)
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def sample():
    """The packaged active region, by wavelength."""
    return sunpy.map.Map(sunpy_dem.data.aia_sample())


@pytest.fixture(scope="session")
def sample_stack(sample):
    return sunpy_dem.from_aia(sample, "builtin")


@pytest.fixture(scope="session")
def sample_result(sample_stack):
    return sunpy_dem.invert(sample_stack)
