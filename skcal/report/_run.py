"""A page on a later run: how it went, and whether the calibration still fits it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcal._calibration.compare_run import RunComparison, compare_measured
from skcal._calibration.failed_shots import empty_shots, unknown_shape
from skcal._calibration.interface import MeasuredShots, measure, unwrap
from skcal._findings import Findings, announce
from skcal._frames.camera import FrameFaults
from skcal._frames.shapes import find_repeats
from skcal._frames.steps import frame_faults
from skcal._squeezing.analysis import unchecked_run
from skcal._squeezing.evaluation import Analysis
from skcal._squeezing.held_out import HeldOutShots, Stated
from skcal._squeezing.methods_compared import file_names, read_once
from skcal.plot._axes import MRAD
from skcal.plot._series import SeriesDisplay
from skcal.report._figures import allan_plot
from skcal.report._page import (
    Path,
    Wording,
    check_page,
    issue_new,
    read_given,
    write_page,
)
from skcal.report._render import Plot, draw_pictures
from skcal.report._shots import (
    LeftOut,
    names_and_numbers,
    skipped_shots,
)


def write_run_report(
    path: Path,
    model: Any,
    X: Any,
    *,
    contrast: float | None = None,
    cycle_time: float | None = None,
    names: Sequence[str] | None = None,
    numbers: ArrayLike | None = None,
    faults: FrameFaults | None = None,
    skipped: Mapping[str, str] | None = None,
    title: str | None = None,
    settings: Mapping[str, object] | None = None,
    warnings: Any = (),
    word: Wording = str,
) -> RunComparison:
    """Write a page on shots that have no reference, and compare them with training.

    It shows the angle or the shares and N through the run, the Allan deviation, the
    flagged shots by name and the warnings. Those that ``warnings`` lacks are issued.

    Parameters
    ----------
    path : str or path
        The HTML file. An earlier one is replaced only by a complete report.
    model : estimator
        A fitted regressor, Pipeline or search, or a loaded export.
    X : array-like, ShotStack or MeasuredShots
        What ``model.predict`` takes, or ``measure(model, X)``. A stack that the model
        has read is not read again.
    contrast : float, default=None
        The Ramsey contrast. With none here or from a fringe, the page shows shares.
    cycle_time : float, default=None
        Seconds from one shot to the next. By default time is counted in shots.
    names, numbers : sequence of shape (shots,), default=None
        What each shot is called, and its place along the plots. By default the stack's.
    faults : FrameFaults, default=None
        The clipped and damaged frames. They are found unless X is a MeasuredShots.
    skipped : mapping, default=None
        Why each shot that is not in X was left out, by name. By default the stack's.
    title, settings, warnings, word
        As for `build_report`.

    Returns
    -------
    RunComparison
        What ``compare_run`` returns.
    """
    check_page(path)
    stated, found = Stated(contrast, cycle_time=cycle_time), Findings()
    settings, earlier = read_given(settings, warnings)
    with found.listen(names=file_names(X)):
        measured = X
        if not isinstance(X, MeasuredShots):
            frames = read_once(model, X)
            measured = measure(model, frames)
            faults = faults or frame_faults(unwrap(model)[0], frames)
        comparison = compare_measured(measured, contrast)
        announce(comparison.findings)

    n_shots = len(measured.counts)
    own_names, own_numbers = names_and_numbers(X, n_shots)
    names = own_names if names is None else names
    numbers = own_numbers if numbers is None else np.asarray(numbers)
    if len(names) != n_shots or np.shape(numbers) != (n_shots,):
        raise ValueError(f"names and numbers must each list the {n_shots} shots.")
    reasons, lit = _flag(measured, faults)
    flagged = np.isin(np.arange(n_shots), list(reasons))
    # If most are flagged, it is the run that has changed, and the rest are no sample.
    used = lit & ~flagged if flagged[lit].sum() < lit.sum() / 2 else lit
    figures = (
        unchecked_run(HeldOutShots.of(measured, None)[used], stated)
        if used.any()
        else None
    )
    write_page(
        path,
        "run.html",
        model=model,
        settings={"contrast": contrast, "cycle time": cycle_time} | settings,
        warnings=issue_new(earlier, found),
        word=word,
        title="Report of a run" if title is None else str(title),
        run=figures,
        angles=figures and _angles(figures),
        n_shots=n_shots,
        n_used=int(used.sum()),
        uses_flagged=(used & flagged).any(),
        rows=[("", "Calibration", "This run"), *comparison.rows()],
        flagged=[LeftOut(names[shot], why) for shot, why in reasons.items()],
        skipped=skipped_shots(X, word, skipped),
        pictures=draw_pictures(
            _plots(figures, numbers, flagged, cycle_time) if figures else []
        ),
    )
    return comparison


def _flag(
    measured: MeasuredShots, faults: FrameFaults | None
) -> tuple[dict[int, str], Any]:
    """Return what is wrong with the flagged shots, and which shots have atoms."""
    counts, fit = measured.counts, measured.calibration
    empty = empty_shots(counts, fit) | (measured.atom_number <= 0)
    marks = {
        "few or no atoms": empty,
        "outside the calibration's range": unknown_shape(counts, fit) & ~empty,
        "identical to an earlier shot": find_repeats(
            counts, fit.clouds, fit.count_spread
        ),
    }
    if faults is not None:
        marks |= {
            "clipped pixels": faults.clipped > 0,
            "wrapped counts": faults.wrap > 0,
            "part of a frame is missing": faults.damaged,
        }
    flagged = np.flatnonzero(np.any(list(marks.values()), axis=0)).tolist()
    return {
        i: "; ".join(why for why in marks if marks[why][i]) for i in flagged
    }, ~empty


def _angles(run: Analysis) -> Any:
    """Return the angles as ``predict_angle`` gives them, if there is a contrast."""
    return (
        run.slope
        and np.diff(run.shots.residuals.shares)[:, 0] / run.slope.contrast.value
    )


def _plots(
    run: Analysis, numbers: Any, flagged: Any, cycle_time: float | None
) -> Iterator[Plot]:
    def series(title: str, values: Any, label: str) -> Plot:
        whole = np.full((len(numbers), *values.shape[1:]), np.nan)
        whole[run.shots.numbers] = values
        caption = "Crosses mark the flagged shots." * bool(flagged.any())
        return Plot(
            title, caption, SeriesDisplay(numbers, whole, label, numbers[flagged]).plot
        )

    if (angles := _angles(run)) is None:
        yield series("Shares through the run", run.errors, "Share of the atoms")
    else:
        yield series("Angle through the run", MRAD * angles, "Angle θ (mrad)")
    label = (
        "N as the map counts it" if run.shots.calibration.in_atoms else "Camera counts"
    )
    yield series("N through the run", run.shots.measured.atom_number, label)
    yield allan_plot(run, cycle_time)
