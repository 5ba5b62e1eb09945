"""The figures as text. The page and the terminal both show these very strings."""

from typing import Any, NamedTuple

import numpy as np

from skcal._findings import Message, Option
from skcal.metrics._evaluation import Evaluation, response_text, with_error
from skcal.metrics._populations import PopulationNoise
from skcal.report._compare import Comparison
from skcal.report._left_out import WithThem

UNKNOWN = "-"

NO_ATOM_NUMBER = Message(
    "Without a known atom number there is no projection noise limit and no squeezing. "
    "Measure N, as from projection noise, and give ",
    Option("atom_number"),
    ".",
)


class Card(NamedTuple):
    """One of the figures at the head of the page."""

    name: str
    figure: str
    notes: list[str]


def mrad(angle: float) -> str:
    return f"{1e3 * angle:z.3f}"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _decibels(value: float) -> str:
    return f"{value:z.1f}"


def _ppm(share: float) -> str:
    return UNKNOWN if np.isnan(share) else f"{1e6 * share:,.0f}"


def _span(interval: tuple[float, float], show: Any) -> str:
    return "" if np.isnan(interval).any() else " to ".join(map(show, interval))


def _ranged(value: float, interval: tuple[float, float], show: Any) -> str:
    if np.isnan(value):
        return UNKNOWN
    span = _span(interval, show)
    return f"{show(value)} ({span})" if span else show(value)


def method_rows(result: Comparison) -> list[list[str]]:
    """Return the heading and the rows, without the columns that no method fills."""
    rows: list[dict[str, str]] = []
    for method, figures in result.evaluations.items():
        if isinstance(figures, Evaluation):
            rows.append({"Method": method} | _angle_cells(figures))
        else:
            rows += [
                {"Method": method, "Of": name} | _share_cells(noise)
                for name, noise in figures.items()
            ]
    shown = [key for key in rows[0] if any(row[key] != UNKNOWN for row in rows)]
    return [shown, *([row[key] for key in shown] for row in rows)]


def _angle_cells(one: Evaluation) -> dict[str, str]:
    return {
        "Δθ in mrad (95%)": _ranged(one.delta_theta, one.interval, mrad),
        "Squeezing in dB (95%)": _squeezing(one),
        "N": with_error(one.unbiased_atom_number, one.atom_number_error),
        "Response": response_text(one),
    }


def _share_cells(one: PopulationNoise) -> dict[str, str]:
    return {
        "Mean": f"{one.mean:z.5f}",
        "Noise in ppm (95%)": _ranged(one.noise, one.interval, _ppm),
        "Limit in ppm": _ppm(one.limit),
        "Squeezing in dB (95%)": _squeezing(one),
    }


def _squeezing(one: Evaluation | PopulationNoise) -> str:
    return _ranged(one.squeezing_db, one.squeezing_interval, _decibels)


def aligned(rows: list[list[str]]) -> list[str]:
    """Lay rows out in columns: the first to the left, the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])
        for name, *cells in rows
    ]


def cards(result: Comparison) -> list[Card]:
    """Return the model's own figures, as far as they are known."""
    one, (number, error) = result.headline, result.atom_number
    shots = f"mean of {len(result.predictions.shots)} shots"
    counted = float(result.predictions.measured.atom_number.mean())
    atoms = Card("Camera counts", with_error(counted, np.nan), [shots])
    if np.isfinite(number):
        atoms = Card("Atom number N", with_error(number, error), [shots])
    if not isinstance(one, Evaluation):
        return [
            Card("Clouds", str(result.predictions.measured.clouds.count), []),
            atoms,
        ]

    spread = [f"95%: {_span(one.interval, mrad)}", f"mean θ {mrad(one.mean_angle)}"]
    shown = [Card("Resolution Δθ", f"{mrad(one.delta_theta)} mrad", spread)]
    if np.isfinite(number):
        span = _span(one.squeezing_interval, _decibels)
        note = f"95%: {span}" if span else "its error is not known"
        shown.append(Card("Squeezing", f"{_decibels(one.squeezing_db)} dB", [note]))
        shown.append(Card("QPN limit", f"{mrad(one.qpn)} mrad", ["1/√N"]))
    if np.isfinite(one.response):
        atoms.notes.append(f"response {response_text(one)}")
    if result.stated.contrast is None:
        shown.append(Card("Contrast C", contrast_text(one), ["from the fringe"]))
    return [*shown, atoms]


def contrast_text(one: Evaluation) -> str:
    if one.contrast_error:
        return with_error(one.contrast, one.contrast_error)
    return f"{one.contrast:g}"


def held_out_line(result: Comparison) -> str:
    shots = count(len(result.predictions.shots), "shot")
    if result.folds:
        folds = len(result.folds)
        return f"{shots}, each held out of fitting and tuning ({folds} folds)"
    return f"{shots}, given as held out from fitting and tuning"


def scale_lines(result: Comparison) -> list[str]:
    """Return what the table's figures are measured against."""
    one, (number, error) = result.headline, result.atom_number
    lines: list[str] = []
    if isinstance(one, Evaluation) and result.stated.contrast is None:
        lines.append(f"The fringe gives the contrast C = {contrast_text(one)}.")
    if not np.isfinite(number):
        return [*lines, NO_ATOM_NUMBER]
    atoms = f"N = {with_error(number, error)}"
    if isinstance(one, Evaluation):
        return [*lines, f"The QPN limit is {mrad(one.qpn)} mrad, at {atoms}."]
    return [f"The limits are multinomial, at {atoms}."]


def with_them_line(result: Comparison, with_them: WithThem) -> str:
    """Give the noise with the failed shots put back."""
    noise, n_without_angle, if_lit, n_empty = with_them
    angle = isinstance(result.headline, Evaluation)

    def figure(values: Any) -> str:
        return (
            f"{mrad(values[0])} mrad"
            if angle
            else f"{' / '.join(map(_ppm, values))} ppm"
        )

    failed = count(len(result.rejected), "failed shot")
    text = f"With the {failed}, {'Δθ' if angle else 'the noise of the shares'} is "
    text += figure(noise)
    if n_without_angle:
        text += f" ({n_without_angle} with N ≤ 0 cannot be included)"
    if n_without_angle < n_empty < len(result.rejected):
        text += f", or {figure(if_lit)} with only those that have atoms"
    return f"{text}."
