"""Putting the page together."""

import os
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any
from warnings import WarningMessage, warn

import numpy as np
from numpy.typing import ArrayLike

from skcal._models.difference import NeighborPenalizedDifferenceRegressor
from skcal._models.interface import unwrap
from skcal._optional import require
from skcal._stack.stack import ShotStack
from skcal._storage.atomic import atomic_write, check_destination
from skcal._validation import check_contrast, check_flag
from skcal.metrics import Evaluation
from skcal.report._compare import LEARNED, compare, shot_names
from skcal.report._figures import draw_pictures
from skcal.report._settings import describe, find_searches, model_tables, versions


def write_report(
    path: str | os.PathLike[str],
    model: Any,
    X: Any,
    y: ArrayLike | None = None,
    *,
    contrast: float,
    cv: Any = None,
    baselines: bool = True,
    title: str | None = None,
    settings: Mapping[str, object] | None = None,
    warnings: Iterable[Warning | WarningMessage | str] = (),
) -> dict[str, Evaluation]:
    """Evaluate a calibration on held-out shots, and write one self-contained page.

    The page holds the figures of merit, the warnings, the rejected shots, the plots,
    and the settings and versions. Warnings raised by the evaluation are shown on it,
    and also issued. It needs the extra ``skcal[plot]``, but no screen.

    Parameters
    ----------
    path : str or path
        The HTML file. An earlier one is replaced only by a complete report.
    model : estimator
        A fitted regressor, Pipeline or search. It is not changed.
    X : array-like or ShotStack
        Shots that took no part in fitting or tuning.
        With ``cv``, the shots that the model was trained on.
    y : array-like of shape (shots,) or (shots, 2), default=None
        The reference Jz, and optionally δ/Δ. Without it, the shots must all be prepared
        alike, and Δθ includes the atoms' own noise.
    contrast : float
        The Ramsey contrast C, above 0 and at most 1.
    cv : int or cross-validation splitter, default=None
        If given, the shots in the regressor's ``outlier_mask_`` are left out, and each
        fold of the rest is predicted by a copy of ``model`` that was fitted and tuned
        on the other folds, without sample weights. By default no shot is dropped,
        but the training set itself is treated as with ``cv=5``.
    baselines : bool, default=True
        Add plain counting and the mean-position correction, cross-validated on the
        model's superpixels. One that fails is named on the page and left out.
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
        ``"mean-position correction"``.
    """
    check_destination(path)
    contrast = check_contrast(contrast)
    baselines = check_flag(baselines, "baselines")
    if settings is not None and not isinstance(settings, Mapping):
        raise ValueError(f"settings must map names to text; got {settings!r}.")
    earlier = _read_warnings(warnings)
    template = _load_template()

    result = compare(model, X, y, contrast=contrast, cv=cv, baselines=baselines)
    for warning in result.warnings:
        warn(warning, stacklevel=2)

    run = {
        "contrast": contrast,
        "cv": "folds given by index"
        if np.iterable(cv)
        else describe(cv or len(result.folds or ()) or None),
        "shape of X": getattr(X, "shape", None) or np.shape(X),
        "shape of y": None if y is None else np.shape(y),
    }
    regressor = unwrap(model)[1]
    mask = getattr(regressor, "outlier_mask_", None)
    paper = isinstance(regressor, NeighborPenalizedDifferenceRegressor)
    page = template.render(
        title="Calibration report" if title is None else str(title),
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        headline=result.evaluations[LEARNED],
        squeezing=result.evaluations[LEARNED].squeezing_interval,
        evaluations=result.evaluations,
        remarks=result.remarks,
        contrast=contrast,
        has_reference=y is not None,
        reads_low=paper and regressor.atom_number is None,
        tuned=bool(find_searches(model)),
        n_folds=len(result.folds or ()),
        baseline_folds=result.baseline_folds,
        warnings=_by_kind(earlier + _read_warnings(result.warnings)),
        rejected=list(
            zip(result.rejected, shot_names(X, result.rejected), strict=True)
        ),
        rejected_in_training=[] if mask is None else np.flatnonzero(mask).tolist(),
        skipped=X.skipped if isinstance(X, ShotStack) else {},
        pictures=draw_pictures(model, X, result, contrast),
        tables=[
            ("Run", [*(settings or {}).items(), *run.items()]),
            *model_tables(model),
            ("Versions", versions()),
        ],
    )
    with atomic_write(path) as file:
        # A file name in another encoding reaches Python as text that UTF-8 refuses.
        file.write(page.encode("utf-8", "backslashreplace"))
    return result.evaluations


def _load_template() -> Any:
    purpose = "Writing a report"
    require("matplotlib", extra="plot", purpose=purpose)
    jinja2 = require("jinja2", extra="plot", purpose=purpose)
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["fixed"] = _fixed
    source = files("skcal.report").joinpath("template.html").read_text("utf-8")
    return environment.from_string(source)


def _fixed(value: float, decimals: int) -> str:
    """Format a figure with a true minus sign, and a dash where there is none."""
    return "–" if np.isnan(value) else f"{value:z,.{decimals}f}".replace("-", "−")


def _by_kind(warnings: list[tuple[str, str]]) -> dict[str, list[str]]:
    """Group the distinct texts, so that one kind cannot bury the others."""
    groups: dict[str, list[str]] = {}
    for kind, text in dict.fromkeys(warnings):
        groups.setdefault(kind, []).append(text)
    return groups


def _read_warnings(given: Any) -> list[tuple[str, str]]:
    """Return the kind, which may be empty, and the text of each warning."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    read = []
    for item in given:
        if isinstance(item, WarningMessage):
            read.append((item.category.__name__, str(item.message)))
        elif isinstance(item, Exception):
            read.append((type(item).__name__, str(item)))
        elif isinstance(item, str):
            read.append(("", item))
        else:
            raise ValueError(
                "warnings must list warnings, records from warnings.catch_warnings, or "
                f"text; got {item!r}."
            )
    return read
