import pytest


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a fit's time, and has tests of its own."""
    monkeypatch.setattr("skcal.report._write.draw_pictures", lambda *_: [])
