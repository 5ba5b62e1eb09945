"""A page on a later run: how it went, and whether the calibration still fits it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skcal._diagnostics.envelope import empty_shots, outside_envelope
from skcal._findings import Findings, announce
from skcal._imaging.faults import FrameFaults
from skcal._imaging.steps import frame_faults
from skcal._models.comparison import RunComparison, compare_measured
from skcal._models.interface import Measurement, envelope_of, in_atoms, measure, unwrap
from skcal._validation import check_number
from skcal.metrics._errors import Stated, best_contrast
from skcal.metrics._evaluate import angles_of
from skcal.metrics._evaluation import with_error
from skcal.metrics._held_out import Predictions, predict_held_out
from skcal.plot import AllanDeviationDisplay
from skcal.plot._axes import MRAD
from skcal.plot._series import SeriesDisplay, ShareAllanDisplay
from skcal.report._compare import read_once, true_atom_number
from skcal.report._figures import ALLAN_CAPTION
from skcal.report._left_out import LeftOut, shot_names, shot_numbers, skipped_shots
from skcal.report._page import Path, check_page, read_settings, write_page
from skcal.report._render import Plot, draw_pictures
from skcal.report._text import Card, count, mrad
from skcal.report._warnings import (
    Given,
    Wording,
    by_kind,
    file_names,
    issue_new,
    read_warnings,
)

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class _Run:
    everything: Predictions
    numbers: NDArray[np.intp]  # (shots,): their places in the run
    flagged: Mask
    used: Mask  # The shots behind the figures and the plots.
    stated: Stated
    has_angle: bool
    cycle_time: float | None

    @property
    def chosen(self) -> Predictions:
        return self.everything.select(self.used)

    @property
    def atom_number(self) -> tuple[float, float]:
        """The true mean N and its standard error: NaN in camera counts."""
        return true_atom_number(self.chosen, self.stated)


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
    warnings: Given = (),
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
    X : array-like, ShotStack or Measurement
        What ``model.predict`` takes, or ``measure(model, X)``. A stack that the model
        has read is not read again.
    contrast : float, default=None
        The Ramsey contrast. With none here or from a fringe, the page shows shares.
    cycle_time : float, default=None
        Seconds from one shot to the next. By default time is counted in shots.
    names, numbers : sequence of shape (shots,), default=None
        What each shot is called, and its place along the plots. By default the stack's.
    faults : FrameFaults, default=None
        The clipped and damaged frames. They are found unless X is a Measurement.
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
    stated, run_settings = Stated(contrast), read_settings(settings)
    earlier, found = read_warnings(warnings), Findings()
    if cycle_time is not None:
        check_number(cycle_time, "cycle_time", above=0)
    with found.listen(names=file_names(X)):
        measured = X
        if not isinstance(X, Measurement):
            frames = read_once(model, X)
            measured = measure(model, frames)
            faults = faults or frame_faults(unwrap(model)[0], frames)
        comparison = compare_measured(measured, contrast)
        announce(comparison.findings)
    shown = issue_new(earlier, found)

    n_shots = len(measured.counts)
    names = shot_names(X, n_shots) if names is None else names
    numbers = shot_numbers(X, n_shots) if numbers is None else np.asarray(numbers)
    if len(names) != n_shots or numbers.shape != (n_shots,):
        raise ValueError(f"names and numbers must each list the {n_shots} shots.")
    reasons, lit = _flag(measured, faults)
    flagged = np.array(list(map(bool, reasons)))
    # If most are flagged, it is the run that has changed, and the rest are no sample.
    used = lit & ~flagged if flagged[lit].sum() < lit.sum() / 2 else lit
    run = _Run(
        predict_held_out(measured.regressor, measured.maps, None, None),
        numbers,
        flagged,
        used,
        stated,
        bool(np.isfinite(comparison.calibration.angle)),
        cycle_time,
    )
    write_page(
        path,
        "run.html",
        model,
        list(({"contrast": contrast, "cycle time": cycle_time} | run_settings).items()),
        title="Report of a run" if title is None else str(title),
        warnings=by_kind(shown, word),
        cards=_cards(run),
        n_used=int(used.sum()),
        uses_flagged=bool((used & flagged).any()),
        rows=[("", "Calibration", "This run"), *comparison.rows()],
        flagged=[
            LeftOut(names[shot], "; ".join(reasons[shot]))
            for shot in np.flatnonzero(flagged).tolist()
        ],
        skipped=skipped_shots(X, word, skipped),
        pictures=draw_pictures(_plots(run)),
    )
    return comparison


def _flag(
    measured: Measurement, faults: FrameFaults | None
) -> tuple[list[list[str]], Mask]:
    """Return what is wrong with each shot, and which shots have atoms."""
    envelope = envelope_of(measured.regressor)
    empty = empty_shots(measured.counts, envelope) | (measured.atom_number <= 0)
    outside = outside_envelope(measured.counts, envelope) & ~empty
    marks = {"few or no atoms": empty, "outside the calibration's range": outside}
    if faults is not None:
        marks["clipped pixels"] = faults.clipped > 0
        marks["part of a frame is missing"] = faults.damaged
    shots = range(len(empty))
    return [[why for why in marks if marks[why][shot]] for shot in shots], ~empty


def _cards(run: _Run) -> list[Card]:
    cards = [Card("Shots", str(len(run.used)), [f"{run.flagged.sum()} flagged"])]
    if not run.used.any():
        return cards
    chosen, (number, error) = run.chosen, run.atom_number
    counted = with_error(float(chosen.measured.atom_number.mean()), np.nan)
    mean_of = f"mean of {count(len(chosen.shots), 'shot')}"
    if run.has_angle:
        cards.append(Card("Mean angle", f"{mrad(_angles(run).mean())} mrad", [mean_of]))
    if run.has_angle and len(chosen.shots) > 1:
        spread = mrad(angles_of(chosen, run.stated).std(ddof=1))
        limit = [f"QPN limit {mrad(number**-0.5)} mrad"] * bool(np.isfinite(number))
        cards.append(Card("Scatter of the angle", f"{spread} mrad", limit))
    if not np.isfinite(number):
        return [*cards, Card(_count_label(run), counted, [mean_of])]
    notes = [mean_of, f"the map counts {counted}"]
    differs = with_error(number, np.nan) != counted
    return [
        *cards,
        Card("Atom number N", with_error(number, error), notes[: 1 + differs]),
    ]


def _count_label(run: _Run) -> str:
    atoms = in_atoms(run.everything.measured.regressor)
    return "N as the map counts it" if atoms else "Camera counts"


def _angles(run: _Run) -> NDArray[np.float64]:
    """Return the used shots' angles, as ``predict_angle`` gives them."""
    measured, contrast = run.chosen.measured, best_contrast(run.chosen, run.stated)
    return 2 * measured.jz / measured.atom_number / contrast.value


def _plots(run: _Run) -> Iterator[Plot]:
    if not run.used.any():
        return
    chosen, number = run.chosen, run.atom_number[0]
    counted = chosen.measured.atom_number
    shares = chosen.measured.populations / counted[:, None]

    def series(title: str, values: NDArray[np.float64], label: str) -> Plot:
        whole = np.full((len(run.used), *values.shape[1:]), np.nan)
        whole[run.used] = values
        draw = SeriesDisplay(run.numbers, whole, label, run.numbers[run.flagged]).plot
        return Plot(
            title, "Crosses mark the flagged shots." * bool(run.flagged.any()), draw
        )

    def draw_allan(ax: Any) -> None:
        if not run.has_angle:
            ShareAllanDisplay(shares, shares, number, run.cycle_time).plot(ax=ax)
            return
        angles = angles_of(chosen, run.stated)
        display = AllanDeviationDisplay(
            angles, qpn=number**-0.5, cycle_time=run.cycle_time
        )
        display.plot(ax=ax)

    if run.has_angle:
        yield series("Angle through the run", MRAD * _angles(run), "Angle θ (mrad)")
    else:
        yield series("Shares through the run", shares, "Share of the atoms")
    yield series("N through the run", counted, _count_label(run))
    if len(counted) > 2:
        yield Plot("Allan deviation", ALLAN_CAPTION, draw_allan)
