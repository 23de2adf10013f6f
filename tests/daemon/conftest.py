import pytest

from standing import Standing


@pytest.fixture
def network(tmp_path):
    network = Standing(tmp_path)
    yield network
    network.stop()
    for site in network.sites:
        site.kill()
        assert not site.process or "Traceback" not in site.log, site.log
