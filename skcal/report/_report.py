"""A calibration's evaluation, ready to be printed or written as a page."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from warnings import WarningMessage

import numpy as np
from numpy.typing import ArrayLike

from skcal._docs import fill_doc
from skcal._findings import aligned
from skcal._squeezing.held_out import Stated
from skcal._squeezing.left_out import WithThem, put_back
from skcal._squeezing.methods_compared import MethodsCompared, compare_methods
from skcal._squeezing.populations import Contrast
from skcal._validation import check_flag
from skcal.report import _text as text
from skcal.report._advice import advise
from skcal.report._figures import calibration_plots
from skcal.report._page import (
    Path,
    Wording,
    check_page,
    issue_new,
    read_given,
    worded,
    write_page,
)
from skcal.report._render import draw_pictures
from skcal.report._settings import describe
from skcal.report._shots import LeftOut, names_and_numbers, skipped_shots


@dataclass(frozen=True)
class Report:
    """What `build_report` found."""

    model: Any
    X: Any
    result: MethodsCompared
    warnings: list[Warning]  # Those given, and then the evaluation's, each once.
    left_out: list[LeftOut]  # The shots that were skipped, and those that failed.
    with_them: WithThem | None
    notes: list[str]  # Under the table: the slope, the limit, and remarks.
    advice: list[str]  # What to change, if the training shots varied too little.
    title: str
    settings: dict[str, Any]
    word: Wording
    projection: Any  # The projection noise that set N, if it is to be drawn.

    @property
    def evaluations(self) -> dict[str, Any]:
        """By method, the model's own first: the result of `write_report`."""
        return {name: one.figures for name, one in self.result.methods.items()}

    def table(self) -> str:
        """Return the page's figures, the shots left out and the advice as plain text.

        The warnings are not in it.
        """
        result = self.result
        folds = f"each held out of fitting and tuning ({len(result.refits)} folds)"
        how = folds if result.refits else "given as held out from fitting and tuning"
        return "\n".join(
            [
                f"{text.count(len(result.own.shots.numbers), 'shot')}, {how}",
                *aligned(text.method_rows(result.methods)),
                *self.notes,
                *(f"Left out {name}: {reason}" for name, reason, _ in self.left_out),
                *self._with_them(),
                *self.advice,
            ]
        )

    def write(self, path: Path) -> None:
        """Draw the plots and write the page. Only a whole one replaces an earlier."""
        check_page(path)
        result, fit = self.result, self.result.everything.calibration
        plots = calibration_plots(self.model, self.X, result, self.projection)
        write_page(
            path,
            "calibration.html",
            **vars(self),
            with_them_lines=self._with_them(),
            recalibrated=fit.previous is not None,
            in_atoms=np.isfinite(result.own.atom_number.value),
            number_given=fit.atom_number_given or result.stated.atom_number,
            failed_in_training=np.flatnonzero(np.asarray(fit.failed)),
            pictures=draw_pictures(plots),
        )

    def _with_them(self) -> list[str]:
        return (
            [text.with_them_line(self.result, self.with_them)] if self.with_them else []
        )


def build_report(
    model: Any,
    X: Any,
    y: ArrayLike | None = None,
    *,
    contrast: float | None = None,
    contrast_error: float | None = None,
    atom_number: float | None = None,
    atom_number_error: float | None = None,
    baselines: bool = True,
    cycle_time: float | None = None,
    title: str | None = None,
    settings: Mapping[str, object] | None = None,
    warnings: Any = (),
    word: Wording = str,
    projection: Any = None,
    **options: Any,
) -> Report:
    """Evaluate a calibration and issue its warnings, but draw and write nothing.

    A warning that ``warnings`` holds already is not issued again. The parameters are
    those of `write_report`, and these:

    Parameters
    ----------
    word : callable, default=str
        Turns a warning or an error into the text of the page and the table. A warning
        of skcal's has a ``finding``, and ``message_of`` gives the options it names.
    projection : ProjectionNoise, default=None
        The measurement behind ``atom_number``, to be shown.
    name : str, default="learned map"
        What the table, the page and ``evaluations`` call the model's own method.
    more_methods : mapping of str to regressor, default=None
        Further methods, which are fitted and held out on the model's superpixels as
        the baselines are, and listed before them.
    """
    stated = Stated(
        contrast, contrast_error, atom_number, atom_number_error, cycle_time
    )
    settings, earlier = read_given(settings, warnings)
    result = compare_methods(
        model, X, y, stated, baselines=check_flag(baselines, "baselines"), **options
    )
    own, fit = result.own, result.everything.calibration
    reasons, with_them = put_back(own, result.everything)
    names = names_and_numbers(X, len(result.everything.numbers))[0]
    failed = [LeftOut(names[shot], reason, shot) for shot, reason in reasons.items()]
    caveats, advice = advise(result)
    notes = [
        *(worded(line, word) for line in text.basis_lines(own, contrast, fit)),
        *([] if projection is None else [str(projection)]),
        *caveats,
        *(f"{lead} {word(said)}" for lead, said in result.remarks),
    ]
    run = _arguments(result, X, options.get("cv"), options.get("contrasts"))
    return Report(
        model,
        X,
        result,
        issue_new(earlier, result.found),
        [*skipped_shots(X, word), *failed],
        with_them,
        notes,
        advice,
        "Calibration report" if title is None else str(title),
        settings | {key: run[key] for key in run if key not in settings},
        word,
        projection,
    )


def _arguments(
    result: MethodsCompared, X: Any, cv: Any, contrasts: Any
) -> dict[str, Any]:
    """Return what it takes to repeat the evaluation."""
    y, scan = result.everything.reference.y, result.everything.scan
    given = vars(result.stated) | {
        "contrasts": describe(dict(contrasts)) if contrasts else None,
        "shots in the scan": scan and len(scan.phase),
    }
    return {key: value for key, value in given.items() if value is not None} | {
        "cv": "folds given by index"
        if np.iterable(cv)
        else describe(cv or len(result.refits) or None),
        "shape of X": getattr(X, "shape", None) or np.shape(X),
        "shape of y": None if y is None else y.shape,
    }


@fill_doc
def write_report(
    path: Path,
    model: Any,
    X: Any,
    y: ArrayLike | None = None,
    *,
    contrast: float | None = None,
    contrast_error: float | None = None,
    atom_number: float | None = None,
    atom_number_error: float | None = None,
    scan: tuple[Any, ArrayLike] | None = None,
    contrasts: Mapping[str, Contrast] | None = None,
    cv: Any = None,
    baselines: bool = True,
    cycle_time: float | None = None,
    title: str | None = None,
    settings: Mapping[str, object] | None = None,
    warnings: Iterable[Warning | WarningMessage | str] = (),
) -> dict[str, Any]:
    """Evaluate a calibration on held-out shots, and write one self-contained page.

    The page holds the figures of merit, the warnings, the shots left out, the plots,
    and the settings and versions. Warnings raised by the evaluation are shown on it,
    and also issued. It needs the extra ``skcal[plot]``, but no screen.

    Parameters
    ----------
    path : str or path
        The HTML file. An earlier one is replaced only by a complete report.
    {model}
    X : array-like or ShotStack
        Shots that took no part in fitting or tuning.
        With ``cv``, the shots that the model was trained on.
    {y}
    {contrast}
    {contrast_error}
    {true_atom_number}
    {scan}
    contrasts : mapping, default=None
        For a population model, as for :func:`skcal.metrics.population_noise`.
    cv : int or cross-validation splitter, default=None
        If given, the shots in the regressor's ``outlier_mask_`` are left out, and each
        fold of the rest is predicted by a copy of ``model`` that was fitted and tuned
        on the other folds, without sample weights. By default no shot is dropped,
        but the training set itself is treated as with ``cv=5``.
    baselines : bool, default=True
        Add plain counting and the mean-position correction, cross-validated on the
        model's superpixels; plain counting alone for a fringe or for shares. One that
        fails is named on the page and left out.
    cycle_time : float, default=None
        Seconds from one shot to the next, for the averaging time τ of the Allan
        deviation. By default τ is counted in shots.
    title : str, default=None
        The heading of the page.
    settings : mapping, default=None
        Further text to show, by name, such as the command line.
    warnings : iterable of Warning, WarningMessage or str, default=()
        Warnings caught earlier, as while fitting. They are shown, and not issued again.

    Returns
    -------
    dict of str to Evaluation
        The figures for ``"learned map"``, then for ``"plain counting"`` and
        ``"mean-position correction"``. For a population model, unless it has two clouds
        and a ``contrast`` or a ``scan``, each is what ``population_noise`` returns.
        For two ensembles whose shots sweep their ellipse, each is what ``fit_ellipse``
        returns.
    """
    check_page(path)
    report = build_report(
        model,
        X,
        y,
        contrast=contrast,
        contrast_error=contrast_error,
        atom_number=atom_number,
        atom_number_error=atom_number_error,
        scan=scan,
        contrasts=contrasts,
        cv=cv,
        baselines=baselines,
        cycle_time=cycle_time,
        title=title,
        settings=settings,
        warnings=warnings,
    )
    report.write(path)
    return report.evaluations
