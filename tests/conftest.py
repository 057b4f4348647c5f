import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.hookimpl(trylast=True)
def pytest_sessionstart(session):
    # In pyproject.toml this would import qunfold before the measurement of coverage starts.
    session.config.addinivalue_line("filterwarnings", "ignore::qunfold.QunfoldWarning")


@pytest.fixture
def saved(tmp_path):
    def save(contents, name="file.txt"):
        path = tmp_path / name
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return path

    return save
