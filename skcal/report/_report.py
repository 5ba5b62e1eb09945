"""A calibration's evaluation, ready to be printed or written as a page."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcal._findings import Findings
from skcal._models.interface import trained_scale, unwrap
from skcal._validation import check_flag
from skcal.metrics._errors import Stated
from skcal.metrics._evaluation import Evaluation
from skcal.metrics._populations import Contrast
from skcal.report import _text as text
from skcal.report._advice import (
    displacement_note,
    leverage_advice,
    movement,
    uncounted_note,
)
from skcal.report._compare import LEARNED, Comparison, Figures, compare
from skcal.report._figures import calibration_plots
from skcal.report._left_out import LeftOut, WithThem, failed_shots, skipped_shots
from skcal.report._page import Path, check_page, read_settings, write_page
from skcal.report._render import draw_pictures
from skcal.report._settings import describe, find_searches
from skcal.report._warnings import (
    Given,
    Wording,
    by_kind,
    issue_new,
    read_warnings,
    worded,
)


@dataclass(frozen=True)
class Report:
    """What `build_report` found.

    Attributes
    ----------
    warnings : list of Warning
        Those that were given and then those of the evaluation, each once.
    left_out : list of (name, reason, shot)
        The shots that were skipped, which have no index in X, and those that failed.
    notes : list of str
        What stands under the table: the limit, and remarks on the other methods.
    advice : list of str
        What to change, if too little leverage limits the calibration.
    """

    model: Any
    X: Any
    result: Comparison
    warnings: list[Warning]
    left_out: list[LeftOut]
    with_them: WithThem | None
    notes: list[str]
    advice: list[str]
    title: str
    settings: dict[str, Any]
    word: Wording

    @property
    def evaluations(self) -> dict[str, Figures]:
        """By method, the model's own first: an ``Evaluation``.

        For a population model, each is what ``population_noise`` returns instead.
        """
        return self.result.evaluations

    def table(self) -> str:
        """Return the page's figures, the shots left out and the advice as plain text.

        The warnings are not in it.
        """
        lines = [
            text.held_out_line(self.result),
            *text.aligned(text.method_rows(self.result)),
            *self.notes,
            *(f"Left out {name}: {reason}" for name, reason, _ in self.left_out),
            *self._with_them(),
            *self.advice,
        ]
        return "\n".join(lines)

    def write(self, path: Path) -> None:
        """Draw the plots and write the page. Only a whole one replaces an earlier."""
        check_page(path)
        result, regressor = self.result, unwrap(self.model)[1]
        given = trained_scale(regressor).error == 0 or result.stated.atom_number
        angle = result.headline if isinstance(result.headline, Evaluation) else None
        write_page(
            path,
            "calibration.html",
            self.model,
            list(self.settings.items()),
            title=self.title,
            warnings=by_kind(self.warnings, self.word),
            advice=self.advice,
            result=result,
            angle=angle,
            contrast=angle and text.contrast_text(angle),
            in_atoms=bool(np.isfinite(result.atom_number[0])),
            number_given=bool(given),
            has_jz=bool(result.predictions.target.jz.any()),
            tuned=bool(find_searches(self.model)),
            cards=text.cards(result),
            rows=text.method_rows(result),
            notes=self.notes,
            left_out=self.left_out,
            with_them=self._with_them(),
            failed_in_training=np.flatnonzero(getattr(regressor, "outlier_mask_", [])),
            pictures=draw_pictures(calibration_plots(self.model, self.X, result)),
        )

    def _with_them(self) -> list[str]:
        if self.with_them is None:
            return []
        return [text.with_them_line(self.result, self.with_them)]


def build_report(
    model: Any,
    X: Any,
    y: ArrayLike | None = None,
    *,
    contrast: float | None = None,
    contrast_error: float | None = None,
    atom_number: float | None = None,
    atom_number_error: float | None = None,
    contrasts: Mapping[str, Contrast] | None = None,
    cv: Any = None,
    baselines: bool = True,
    title: str | None = None,
    settings: Mapping[str, object] | None = None,
    warnings: Given = (),
    name: str = LEARNED,
    rivals: Mapping[str, Any] | None = None,
    word: Wording = str,
) -> Report:
    """Evaluate a calibration and issue its warnings, but draw and write nothing.

    A warning that ``warnings`` holds already is not issued again. The parameters are
    those of `write_report`, and these:

    Parameters
    ----------
    name : str, default="learned map"
        What the table, the page and ``evaluations`` call the model's own method.
    rivals : mapping of str to regressor, default=None
        Further methods, which are fitted and held out on the model's superpixels as
        the baselines are, and listed before them.
    word : callable, default=str
        Turns a warning or an error into the text of the page and the table. A warning
        of skcal's has a ``finding``, and ``message_of`` gives the options it names.
    """
    stated = Stated(contrast, contrast_error, atom_number, atom_number_error)
    baselines = check_flag(baselines, "baselines")
    settings, earlier = read_settings(settings), read_warnings(warnings)
    result = compare(
        model,
        X,
        y,
        stated,
        cv=cv,
        baselines=baselines,
        contrasts=contrasts,
        rivals=rivals,
        name=name,
    )
    shown = issue_new(earlier, Findings(result.warnings))
    failed, with_them = failed_shots(result, X)
    number, error = result.atom_number
    scale_error = 0 if atom_number else error / number  # A given N is not the fit's.
    regressor = unwrap(model)[1]
    moved = movement(regressor, result.predictions.measured)
    notes = [worded(line, word) for line in text.scale_lines(result)]
    notes += uncounted_note(regressor, result.predictions.measured)
    notes += displacement_note(regressor, moved) if result.folds else []
    notes += [f"{lead} {word(said)}" for lead, said in result.remarks]
    run = _arguments(result, X, y, cv)
    return Report(
        model,
        X,
        result,
        shown,
        [*skipped_shots(X, word), *failed],
        with_them,
        notes,
        leverage_advice(regressor, moved, scale_error),
        "Calibration report" if title is None else str(title),
        settings | {key: run[key] for key in run if key not in settings},
        word,
    )


def _arguments(result: Comparison, X: Any, y: Any, cv: Any) -> dict[str, Any]:
    """Return what it takes to repeat the evaluation."""
    run = {
        key: value for key, value in vars(result.stated).items() if value is not None
    }
    if result.contrasts:
        run["contrasts"] = describe(dict(result.contrasts))
    folds = describe(cv or len(result.folds) or None) if not np.iterable(cv) else None
    return run | {
        "cv": folds or "folds given by index",
        "shape of X": getattr(X, "shape", None) or np.shape(X),
        "shape of y": None if y is None else np.shape(y),
    }
