import pytest

from tests.releases import release


@pytest.fixture(scope="module", params=release.NAMES)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def released(name, tmp_path_factory):
    """The release's files, which no test may change."""
    return release.unpack(name, tmp_path_factory.mktemp("released"))
