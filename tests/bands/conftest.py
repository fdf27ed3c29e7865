import pytest

from tests.domain.tiny import short_spectra
from tests.reference import banded, wide


@pytest.fixture(scope="session")
def short():
    return short_spectra(1600)


@pytest.fixture(scope="session")
def small(short, tmp_path_factory):
    """The survey, its one field, and the band file of that: a patch of 64² pixels."""
    survey = banded.BandedSurvey(short, wide.car(-6, 6, 12, 11.25), 400, holes=2, noise=4)
    field, folder = next(survey.fields(0, splits=4)), tmp_path_factory.mktemp("bands")
    short.write(folder / "short")
    return survey, field, survey.write(folder, field.maps, splits=field.splits)
