import pytest

from skcal.io import read_reference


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
