"""The public way to a report."""

import os
from collections.abc import Iterable, Mapping
from typing import Any
from warnings import WarningMessage

from numpy.typing import ArrayLike

from skcal.metrics._populations import Contrast
from skcal.report._page import check_page
from skcal.report._report import build_report


def write_report(
    path: str | os.PathLike[str],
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
    model : estimator
        A fitted regressor, Pipeline or search, or a loaded export. It is not changed.
    X : array-like or ShotStack
        Shots that took no part in fitting or tuning.
        With ``cv``, the shots that the model was trained on.
    y : array-like, default=None
        The reference Jz and optionally δ/Δ; or phases, or shares, as ``fit`` takes
        them. Without it, the shots must all be prepared alike, and Δθ includes the
        atoms' own noise.
    contrast : float, default=None
        The Ramsey contrast C, above 0 and at most 1. A fringe model measures its own,
        and the shares of a population model need none.
    contrast_error, atom_number, atom_number_error : float, default=None
        As for :func:`skcal.metrics.evaluate`.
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
        and a ``contrast`` is given, each is what ``population_noise`` returns.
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
        contrasts=contrasts,
        cv=cv,
        baselines=baselines,
        title=title,
        settings=settings,
        warnings=warnings,
    )
    report.write(path)
    return report.evaluations
