import pytest

from skcal.report import _render
from tests.report.helpers import Plots


@pytest.fixture
def plots(monkeypatch, tmp_path):
    """Keep the plots of a page by their titles, in place of making pictures."""
    kept = Plots(tmp_path / "page.html")

    def keep(plot):
        kept.by_title[plot.title] = plot
        return _render.Picture(plot.title, plot.caption, [])

    monkeypatch.setattr(_render, "_render", keep)
    monkeypatch.setattr(_render, "_can_fork", lambda: False)
    return kept
