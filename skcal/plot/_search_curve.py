"""Δθ against one parameter of a search."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcal._squeezing.scorer import DeltaThetaScorer
from skcal.plot._axes import (
    BLUE,
    DELTA_THETA_LABEL,
    GREY,
    MRAD,
    ORANGE,
    Display,
    fill_doc,
    literal,
    mark_along_top,
)

_MOST_RISE = 2
_LABELS = {
    "alpha": "Penalty strength alpha (∝ λ)",
    "cutoff": "Cutoff on |Jz| (atoms)",
    "block_size": "Block size (pixels)",
    "atom_number": "Atom number (atoms)",
}


@fill_doc
class SearchCurveDisplay(Display):
    """Validation Δθ against one parameter, such as ``alpha`` or ``cutoff``.

    The lowest point is optimistic, because it was chosen for being lowest. Candidates
    that failed, or lie above twice the lowest, are marked along the top. Make one with
    :meth:`from_search`.

    Parameters
    ----------
    param : str
        The parameter's name.
    values : sequence of shape (candidates,)
        Its values. Unless all are numbers, they are drawn evenly spaced.
    delta_theta : array-like of shape (candidates,)
        Δθ in radians. A candidate with NaN or infinity is marked as failed.
    spread : array-like of shape (candidates,), default=None
        The standard deviation of Δθ over the folds, in radians.
    chosen : int, default=None
        The index of the candidate to mark as chosen.

    Attributes
    ----------
    {axes}
    """

    def __init__(
        self,
        param: str,
        *,
        values: Sequence[Any],
        delta_theta: ArrayLike,
        spread: ArrayLike | None = None,
        chosen: int | None = None,
    ) -> None:
        self.param = param
        self.values = list(values)
        self.delta_theta = np.asarray(delta_theta, dtype=np.float64)
        self.spread = None if spread is None else np.asarray(spread, dtype=np.float64)
        self.chosen = chosen

    @classmethod
    @fill_doc
    def from_search(cls, search: Any, param: str, *, ax: Any = None) -> Self:
        """Draw a search's own scores, with the other parameters at their best.

        Parameters
        ----------
        search : estimator
            A fitted ``GridSearchCV`` or one of its kin, scored by
            :func:`skcal.metrics.make_delta_theta_scorer`.
        param : str
            The parameter, as ``"reg__alpha"``, or ``"alpha"`` if that is unambiguous.
        {ax}

        Returns
        -------
        SearchCurveDisplay
        """
        metric = _delta_theta_metric(search)
        results = all_results(search)
        candidates, scores = results["params"], results[f"mean_test_{metric}"]
        param = _full_name(param, candidates)
        usable = [
            i for i, c in enumerate(candidates) if param in c and np.isfinite(scores[i])
        ]
        if not usable:
            raise ValueError(
                f"Every candidate of search with {param!r} failed, so there is no Δθ "
                "to draw. See the warnings of its fit."
            )
        chosen = getattr(search, "best_index_", None)
        if chosen is not None:  # It counts in cv_results_, which are the last rows.
            chosen += len(candidates) - len(search.cv_results_["params"])
        best = chosen if chosen in usable else max(usable, key=scores.__getitem__)
        rows = _rows_through(results, best, param)
        values = [candidates[row][param] for row in rows]
        marked = [_same(value, candidates[best][param]) for value in values]
        return cls(
            param,
            values=values,
            delta_theta=-scores[rows],
            spread=results[f"std_test_{metric}"][rows],
            chosen=marked.index(True) if chosen in usable else None,
        ).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        name = self.param.rpartition("__")[2]
        x = _place_values(ax, self.values, name)
        failed = ~np.isfinite(self.delta_theta)
        y = np.where(failed, np.nan, MRAD * self.delta_theta)
        ax.plot(x, y, "o-" if _numeric(self.values) else "o", color=BLUE, markersize=4)
        if self.spread is not None:
            spread = MRAD * self.spread
            label = "± 1 s.d. over folds"
            ax.vlines(x, y - spread, y + spread, color=BLUE, alpha=0.5, label=label)
        if self.chosen is not None:
            ax.plot(
                x[self.chosen],
                y[self.chosen],
                "o",
                color=ORANGE,
                fillstyle="none",
                markersize=11,
                label="Chosen",
            )
        # One hopeless candidate must not flatten the valley that the search is about.
        least = np.min(y, where=~failed, initial=np.inf)
        beyond = (y > _MOST_RISE * least) & (least > 0)
        if beyond.any():
            ax.set_ylim(0.85 * least, 1.05 * _MOST_RISE * least)
        mark_along_top(ax, x[beyond], "^", GREY, "Higher")
        mark_along_top(ax, x[failed], "x", GREY, "Failed")
        ax.set(xlabel=_LABELS.get(name, literal(self.param)), ylabel=DELTA_THETA_LABEL)


def all_results(search: Any) -> dict[str, Any]:
    """Return every candidate's results.

    From scikit-learn 1.10, a halving search has only its last round in ``cv_results_``.
    """
    return getattr(search, "all_cv_results_", search.cv_results_)


def _delta_theta_metric(search: Any) -> str:
    """Return the name under which ``cv_results_`` holds −Δθ."""
    if not hasattr(search, "cv_results_"):
        raise ValueError("search must be a fitted search, such as GridSearchCV.")
    scorers = (
        search.scorer_
        if isinstance(search.scorer_, dict)
        else {"score": search.scorer_}
    )
    names = [name for name, s in scorers.items() if isinstance(s, DeltaThetaScorer)]
    if not names:
        raise ValueError(
            "search was not scored by Δθ. Fit it with "
            "scoring=make_delta_theta_scorer(contrast=...)."
        )
    return search.refit if search.refit in names else names[0]


def _full_name(param: str, candidates: list[dict[str, Any]]) -> str:
    searched = sorted({name for candidate in candidates for name in candidate})
    matches = [name for name in searched if name.endswith(f"__{param}")]
    if param not in searched and len(matches) != 1:
        raise ValueError(f"param must be one of {searched}; got {param!r}.")
    return param if param in searched else matches[0]


def _rows_through(results: dict[str, Any], best: int, param: str) -> list[int]:
    """Return the candidates that differ from the best in ``param`` alone."""
    candidates = results["params"]
    rows = [
        row
        for row, candidate in enumerate(candidates)
        # The rounds of a halving search use different shots. Only the first has all.
        if ("iter" not in results or results["iter"][row] == 0)
        and candidate.keys() == candidates[best].keys()
        and all(
            _same(v, candidates[best][k]) for k, v in candidate.items() if k != param
        )
    ]
    if all(_same(candidates[row][param], candidates[best][param]) for row in rows):
        raise ValueError(
            f"search tried only one value of param={param!r} with the other parameters "
            "at their best, so there is no curve. Search a grid with several."
        )
    if _numeric([candidates[row][param] for row in rows]):
        rows.sort(key=lambda row: candidates[row][param])
    return rows


def _same(a: Any, b: Any) -> bool:
    return a is b or bool(np.array_equal(np.array(a, object), np.array(b, object)))


def _numeric(values: list[Any]) -> bool:
    return all(isinstance(v, Real) and not isinstance(v, bool) for v in values)


def _place_values(ax: Any, values: list[Any], name: str) -> np.ndarray:
    """Choose the horizontal scale, and return the values' places on it."""
    if not _numeric(values):
        x = np.arange(len(values), dtype=np.float64)
        texts = [" ".join(str(value).split()) for value in values]
        ax.set_xticks(x, [literal(t if len(t) <= 24 else f"{t[:23]}…") for t in texts])
        ax.set_xlim(-0.5, len(x) - 0.5)
        return x
    x = np.array(values, dtype=np.float64)
    positive = x[x > 0]
    wide = (
        name != "cutoff" and len(positive) > 1 and positive.max() >= 20 * positive.min()
    )
    if wide and x.min() > 0:
        ax.set_xscale("log")
    elif wide:  # 0 has no place on a logarithmic axis, so the lowest decade is linear.
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
    # Failed candidates have no height, but still need room along the axis.
    ax.update_datalim(np.column_stack([x, x]), updatey=False)
    return x
