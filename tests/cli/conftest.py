import shlex
from types import SimpleNamespace

import pytest

from skcal.cli import main


@pytest.fixture
def skcal(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, and return its status and its output."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = 0
        try:
            main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a fit's time, and has tests of its own."""
    monkeypatch.setattr("skcal.report._write.draw_pictures", lambda *_: [])
