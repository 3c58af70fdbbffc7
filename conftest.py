"""Settings for the tests and for the examples in docstrings, the manual and the README."""

import os

import pytest
from astropy.utils import data, iers

os.environ["MPLBACKEND"] = "agg"
data.conf.allow_internet = False
iers.conf.auto_download = False

collect_ignore = ["docs/conf.py"]


@pytest.fixture(autouse=True)
def _examples_write_to_a_temporary_folder(request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
