import pytest

from skcal.io import read_reference


@pytest.fixture(autouse=True)
def no_wait_for_file_times(request, monkeypatch):
    """Skip the wait on a fresh file, unless the test writes one that it has open."""
    if "rewriting" not in request.fixturenames:
        monkeypatch.setattr("skcal._frames.stack._TICK_NS", 0)


@pytest.fixture
def rewriting():
    """Mark a test in which a file's times must show that it was written again."""


@pytest.fixture
def table(tmp_path):
    """Save text as a table, and return its path."""

    def save(text, encoding="utf-8"):
        (tmp_path / "y.csv").write_bytes(text.encode(encoding))
        return tmp_path / "y.csv"

    return save


@pytest.fixture
def read(table):
    def read(text, encoding="utf-8", **options):
        return read_reference(table(text, encoding), **options)

    return read
