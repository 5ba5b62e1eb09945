"""The figures as text. The page and the terminal both show these very strings."""

from typing import Any

import numpy as np

from skcal._calibration.calibration import Calibration
from skcal._findings import Message, Option
from skcal._squeezing.evaluation import Analysis, response_text, slope_text, with_error
from skcal._squeezing.methods_compared import MethodsCompared

UNKNOWN = "-"
_NO_ATOM_NUMBER = Message(
    "Without a known atom number there is no projection noise limit and no squeezing. "
    "Measure N, as by ",
    Option("projection_noise"),
    ", and give ",
    Option("atom_number"),
    ".",
)
_NO_ATOM_NUMBERS = Message(
    "There is no projection noise limit without the atoms in each ensemble: give ",
    Option("atom_number"),
    ".",
)
_FOLLOWS_POSITION = (
    "The map cancels whatever follows the clouds' positions. If the true phase does, "
    "as in a gravity gradient, that part of it is cancelled too."
)
_SLOPE_CAVEATS = {
    "scan": "The scan must have the measured state's own contrast.",
    "reference": "It still rests on the contrast, which a scan would not need.",
    "assumed": "A readout that is flatter than this would pass for squeezing. A scan "
    "would measure it.",
}


def mrad(angle: float) -> str:
    return UNKNOWN if np.isnan(angle) else f"{1e3 * angle:z.3f}"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def decibels(value: float) -> str:
    return f"{value:z.1f}"


def _ppm(share: float) -> str:
    return UNKNOWN if np.isnan(share) else f"{1e6 * share:,.0f}"


def span(interval: tuple[float, float], show: Any) -> str:
    return "" if np.isnan(interval).any() else " to ".join(map(show, interval))


def _ranged(value: float, interval: tuple[float, float], show: Any) -> str:
    text = f"{show(value)} ({span(interval, show)})".removesuffix(" ()")
    return UNKNOWN if np.isnan(value) else text


def contrast_text(own: Analysis) -> str:
    """Return the contrast behind the slope, or nothing if there is none."""
    if not own.slope or own.slope.scan:
        return ""
    value, error = own.slope.contrast
    return with_error(value, error) if error else f"{value:g}"


def both_contrasts(ellipse: Any) -> str:
    return " and ".join(map(with_error, ellipse.contrast, ellipse.contrast_error))


def method_rows(methods: dict[str, Analysis]) -> list[list[str]]:
    """Return the heading and the rows, without the columns that no method fills."""
    rows = [
        {"Method": name} | row for name, one in methods.items() for row in _rows(one)
    ]
    shown = [key for key in rows[0] if any(row[key] != UNKNOWN for row in rows)]
    return [shown, *([row[key] for key in shown] for row in rows)]


def _rows(result: Analysis) -> list[dict[str, str]]:
    if ellipse := result.ellipse:
        return [
            {
                "Differential phase in rad": with_error(
                    ellipse.phase, ellipse.phase_error
                ),
                "Error from one shot in mrad": mrad(ellipse.resolution),
                "QPN limit in mrad": mrad(ellipse.qpn_limit),
                "Contrasts": both_contrasts(ellipse),
            }
        ]
    if not (angle := result.angle):
        return [
            {
                "Of": name,
                "Mean": f"{one.mean:z.5f}",
                "Noise in ppm (95%)": _ranged(one.noise, one.interval, _ppm),
                "Limit in ppm": _ppm(one.limit),
                "Number squeezing in dB (95%)": _squeezing(one),
            }
            for name, one in result.figures.items()
        ]
    measured = np.nan if angle.slope_source == "assumed" else angle.slope
    return [
        {
            "Δθ in mrad (95%)": _ranged(angle.delta_theta, angle.interval, mrad),
            "Squeezing in dB (95%)": _squeezing(angle),
            "N": with_error(*result.atom_number),
            "Response": response_text(angle),
            "Measured slope": with_error(measured, angle.slope_error),
        }
    ]


def _squeezing(figures: Any) -> str:
    return _ranged(figures.squeezing_db, figures.squeezing_interval, decibels)


def basis_lines(own: Analysis, contrast: Any, fit: Calibration) -> list[str]:
    """Return what the table's figures are measured against."""
    lines, angle = [], own.angle
    if contrast is None and contrast_text(own):
        lines.append(f"The fringe gives the contrast C = {contrast_text(own)}.")
    if fit.frequency and fit.frequency != 1:
        error, decay_time = fit.frequency_error, fit.decay_time or np.inf
        frequency = (
            with_error(fit.frequency, error) if error else f"{fit.frequency:.5g}"
        )
        decay = f", and its decay time is {decay_time:.3g} such units"
        lines.append(
            f"The fringe's frequency is {frequency} rad per unit of the "
            f"scanned value{decay if np.isfinite(decay_time) else ''}."
        )
    if angle and fit.ellipse:
        flanks = "opposite flanks" if angle.opposite_flanks else "the same flank"
        lines += [
            "Δθ is that of the difference of two ensembles, which are taken to sit "
            f"on {flanks} of their fringes.",
            f"The mean difference is {mrad(angle.mean_angle)} mrad.",
            f"The ellipse gives the contrasts {both_contrasts(fit.ellipse)}. It must "
            "have been taken with the measured state's own contrast."
            if contrast is None
            else "The contrasts were given as {:g} and {:g}.".format(
                *np.ones(2) * contrast
            ),
        ]
    elif angle:
        beyond = "" if own.shots.reference.y is None else ", less what was expected,"
        lines += [
            f"The mean angle{beyond} is {mrad(angle.mean_angle)} mrad.",
            f"The slope is {slope_text(angle)}. {_SLOPE_CAVEATS[angle.slope_source]}",
        ]
    return [*lines, _limit_line(own, fit), *[_FOLLOWS_POSITION] * bool(fit.ellipse)]


def _limit_line(own: Analysis, fit: Calibration) -> str:
    if np.isnan(own.atom_number.value):
        return _NO_ATOM_NUMBERS if fit.ellipse else _NO_ATOM_NUMBER
    atoms = f"{'N₁ + N₂' if fit.ellipse else 'N'} = {with_error(*own.atom_number)}"
    if own.angle:
        formula = " √(1/N₁ + 1/N₂)" if fit.ellipse else ""
        return f"The QPN limit{formula} is {mrad(own.angle.qpn)} mrad, at {atoms}."
    caveat = "" if fit.ellipse else " Number squeezing leaves out the Ramsey contrast."
    return f"The limits are those of uncorrelated atoms, at {atoms}.{caveat}"


def with_them_line(result: MethodsCompared, with_them: Any) -> str:
    """Give the noise with the failed shots put back."""
    noise, n_without_angle, if_lit, n_empty = with_them
    n_failed = len(result.rejected)
    what, show, unit = (
        ("Δθ", mrad, "mrad")
        if result.own.angle
        else ("the noise of the shares", _ppm, "ppm")
    )
    whole, lit = (f"{' / '.join(map(show, one))} {unit}" for one in (noise, if_lit))
    text = f"With the {count(n_failed, 'failed shot')}, {what} is {whole}"
    if n_without_angle:
        text += f" ({n_without_angle} with N ≤ 0 cannot be included)"
    if n_without_angle < n_empty < n_failed:
        text += f", or {lit} with only those that have atoms"
    return f"{text}."
