"""A second process shares the drawing, and can change nothing but its speed."""

import gc
import multiprocessing
import os
import sys
import threading

import pytest

from skcal.report import _render
from skcal.report._render import Plot, draw_pictures

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")


@pytest.fixture
def six_plots(monkeypatch):
    """Draw plots whose picture is what their function returns."""
    monkeypatch.setattr(_render, "_render", lambda plot: (plot.title, plot.draw()))
    monkeypatch.setattr(_render, "_can_fork", lambda: True)  # pytest may have threads.
    return lambda draw: draw_pictures(Plot(k, "", draw) for k in range(6))


def test_two_processes_share_the_plots_and_keep_their_order(six_plots):
    parent, begun = os.getpid(), multiprocessing.Semaphore(0)

    def draw():
        if os.getpid() != parent:
            begun.release()
        elif not waited:  # Once the twin begins its second, it has sent the first.
            waited.extend(begun.acquire(timeout=30) for _ in range(2))
        return os.getpid()

    waited = []
    order, processes = zip(*six_plots(draw), strict=True)
    assert order == tuple(range(6))
    assert processes[-1] != parent
    with pytest.raises(ChildProcessError):
        os.waitpid(processes[-1], os.WNOHANG)
    assert gc.isenabled()


@pytest.mark.parametrize("mishap", [lambda: 1 / 0, threading.Event().wait])
def test_a_twin_that_fails_or_hangs_loses_no_plot(six_plots, mishap):
    parent = os.getpid()
    drawn = six_plots(lambda: os.getpid() == parent or mishap())
    assert drawn == [(k, True) for k in range(6)]


def test_nothing_forks_while_another_thread_works():
    done = threading.Event()
    threading.Thread(target=done.wait).start()
    can_fork = _render._can_fork()
    done.set()
    assert not can_fork
