import pytest
from survey_scenes import BLANK, TRANSIENT, VARIABLE, write_night

from astrozogy import ProperSubtraction, lightcurve, search


@pytest.fixture(scope="session")
def night(tmp_path_factory):
    return write_night(tmp_path_factory.mktemp("night"), MAGZP=27.0)


@pytest.fixture(scope="session")
def subtraction(night):
    images, reference = night
    return ProperSubtraction(images[1], reference)


@pytest.fixture(scope="session")
def searched(night, tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    return search(*night, folder, report=folder / "report.html"), folder


@pytest.fixture(scope="session")
def curves(night):
    images, reference = night
    targets = {"transient": TRANSIENT, "variable": VARIABLE, "blank": BLANK}
    return lightcurve(images[::-1], reference, targets)
