import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest

import cosim

ENGINES = [
    "dss-extensions",
    pytest.param(
        "epri",
        marks=pytest.mark.skipif(
            find_spec("py_dss_interface") is None, reason="EPRI's engine has no build here"
        ),
    ),
]


@pytest.fixture(params=ENGINES)
def engine_name(request):
    return request.param


@pytest.fixture(scope="session")
def others_feeders():
    folder = os.environ.get("COSIM_TEST_FEEDERS")
    if not folder:
        pytest.skip("set COSIM_TEST_FEEDERS to a folder of published feeders")
    return Path(folder)


@pytest.fixture(scope="session")
def built_in():
    """cosim.run, remembered, so that tests can share the runs of the built-in scenarios."""
    return cache(cosim.run)
