"""``skcal fit``: the Pipeline that the options describe, and its fit."""

import math
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click
import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skcal._calibration.angle import NeighborPenalizedAngleRegressor
from skcal._calibration.ellipse import NeighborPenalizedEllipseRegressor
from skcal._calibration.fringe import NeighborPenalizedFringeRegressor
from skcal._calibration.interface import adopt_failed_shots, calibration_of
from skcal._calibration.paper import NeighborPenalizedDifferenceRegressor
from skcal._calibration.population import NeighborPenalizedPopulationRegressor
from skcal._calibration.recalibrate import recalibrate
from skcal._findings import announce
from skcal._frames.background import BackgroundPredictor
from skcal._frames.clouds import IGNORED
from skcal._frames.find_clouds import label_clouds
from skcal._frames.optical_density import OpticalDensity
from skcal._frames.stack import ShotStack
from skcal._frames.superpixels import SuperpixelBinner, expect_binning
from skcal._frames.threads import one_blas_thread
from skcal._storage.export import EXPORT_SUFFIXES, export_suffix
from skcal._validation import check_size
from skcal.cli._destinations import Outputs
from skcal.cli._flags import NEEDS, OF_JZ, Options
from skcal.cli._journal import Journal
from skcal.cli._options import settle
from skcal.cli._publish import publish
from skcal.cli._saved import open_run, recall_model, what_to_remember
from skcal.cli._source import grid_for, jobs_of
from skcal.exceptions import CalibrationWarning
from skcal.io import open_shots
from skcal.metrics import make_delta_theta_scorer

# On fewer superpixels, BLAS's threads gain nothing, and on a busy computer lose much.
_LARGE_GRID = 2000

_CLASHES = {
    "from": [
        *["frequency", "gain_ratio", "readout", "estimator", "i_sat", "atom_mask"],
        *["regions", "clouds", "group", "labels", "block_size", "roi", "absorption"],
        *["background_level", "saturation_level", "predict_background", "atom_number"],
        *["ellipse", "ensembles"],
    ],
    "ellipse": [
        *["reference", "phase", "shares", *OF_JZ, "estimator", "regions"],
        *["contrast", "named_contrast"],
    ],
    "phase": [*OF_JZ, "estimator", "shares"],
    "shares": [*OF_JZ, "estimator", "regions"],
    "labels": ["group", "clouds", "regions"],
    "group": ["regions"],
    "absorption": ["export"],
    "predict_background": ["export"],
}
_NEEDS = NEEDS | {
    "frequency": ["phase"],
    "gain_ratio": ["phase", "ellipse"],
    "ensembles": ["ellipse"],
    "named_contrast": ["clouds", "shares", "labels", "group", "from"],
    "contrast_error": ["contrast", "phase", "from"],
    "atom_number_error": ["atom_number", "from"],
    "i_sat": ["absorption"],
    "dark": ["absorption", "from"],
    "next_dark": ["absorption", "from"],
    "predict_background": ["atom_mask"],
    "atom_mask": ["absorption", "predict_background"],
}


def run(options: Options, journal: Journal) -> None:
    """Fit a model, and publish it."""
    _settle(options)
    outputs = Outputs(
        options,
        model=options["output"],
        report=options["report"] or options["output"].with_suffix(".html"),
        export=options["export"],
        json=options["json"],
    )
    old = recall_model(options["from"], options) if options["from"] else None
    in_radians = not (options["frequency"] or options["from"])
    shots, y = open_run(options, outputs, old, angle=in_radians)
    if len(shots) < 2 * options["folds"]:
        raise ValueError(
            f"{len(shots)} shots are too few for --folds {options['folds']}. A "
            "calibration needs about 60 shots, or 30 if the clouds are moved on "
            "purpose. With --from, about 10 are enough."
        )
    if old is not None and y is None and calibration_of(old).takes != "ellipse":
        click.echo(
            "Without --reference, the shots must be prepared as the old model's were. "
            "Any real signal in them is absorbed into the map."
        )
    grid = grid_for(shots, options)
    small = math.prod(grid.grid_shape_) < _LARGE_GRID
    with one_blas_thread() if small else nullcontext():
        with journal.explaining(shots):
            model = (
                _fit(shots, y, grid, options)
                if old is None
                else recalibrate(old, shots, y)
            )
        model.skcal_options_ = what_to_remember(options)
        publish(
            model,
            shots,
            y,
            options,
            outputs,
            journal,
            atom_number=None,  # The regressor has it.
            cv=options["folds"],
            title=f"Calibration {options['output'].stem}",
        )


def _settle(options: Options) -> None:
    """Refuse options that do not describe one calibration."""
    clashes = dict(_CLASHES)
    if not options["absorption"]:  # There the level is the dark count, which is needed.
        clashes["background_level"] = ["background", "predict_background"]
    if not options["group"]:  # Then each cloud is a state, and only shares suit them.
        unread = [] if options["shares"] else ["reference"]
        clashes["clouds"] = ["phase", *OF_JZ, "estimator", "regions", *unread]
    settle(options, clashes, _NEEDS)
    if options["reference"] is None and options["estimator"] == "paper":
        raise click.UsageError("--estimator paper needs --reference.")
    fits_jz = not (
        options["from"]
        or options["phase"]
        or options["ellipse"]
        or _counts_shares(options)
    )
    if fits_jz and options["reference"] is options["atom_number"] is None:
        raise click.UsageError(
            "Say what is known of the shots: give --reference or, for balanced shots, "
            "--atom-number. To count the clouds of shots that are all prepared alike, "
            "give --clouds, and for two ensembles, --ellipse."
        )
    if fits_jz and options["contrast"] is None:
        raise click.UsageError(
            "Give --contrast, or measure it from a fringe with --phase."
        )
    if options["export"]:
        export_suffix(options["export"])
    if options["output"].suffix.lower() in EXPORT_SUFFIXES:
        raise click.UsageError(
            f"-o {options['output']} has the name of an export. Give it to --export, "
            "and a name such as model.joblib to -o."
        )


def _counts_shares(options: Options) -> bool:
    """Say whether the options ask for each state's share, and not for an angle."""
    if options["labels"] or options["group"]:
        balanced = options["atom_number"] and options["contrast"]
        return bool(options["shares"] or not (options["reference"] or balanced))
    return bool(options["shares"] or options["clouds"])


def _fit(shots: ShotStack, y: Any, grid: SuperpixelBinner, options: Options) -> Any:
    """Return the fitted Pipeline. One that is too large is refused before reading."""
    imaging = _imaging(shots, grid.block_shape_[0], options)
    check_size(len(shots), math.prod(grid.grid_shape_))
    expect_binning(imaging[-1], shots)
    maps = imaging.fit_transform(shots, y)
    labels = _label_states(np.asarray(maps).mean(axis=0), grid, options)
    regressor = _regressor(y, labels, options).fit(maps, y)
    if options["estimator"] == "paper":
        # The paper's cost cannot tell failed shots, so the first fit's verdict stands.
        first, good = regressor, ~regressor.outlier_mask_
        shared = {n: getattr(first, n) for n in ("atom_number", "regions", "readout")}
        regressor = paper_search(y[good], contrast=options["contrast"], **shared)
        # The first fit has warned of the shots, and the evaluation will of this map.
        with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
            regressor.fit(maps[good], y[good])
        adopt_failed_shots(regressor.best_estimator_, first)
    return Pipeline([*imaging.steps, ("reg", regressor)])


def _imaging(shots: ShotStack, block: int, options: Options) -> Pipeline:
    """Return the steps from the frames to the superpixels."""
    exposures = shots.shape[1] if shots.ndim == 4 else 1
    if exposures == 1 and (options["absorption"] or options["predict_background"]):
        raise ValueError(
            f"--{'absorption' if options['absorption'] else 'predict-background'} "
            "needs each shot's frame without atoms, as --background."
        )
    if exposures == 3 and not options["absorption"]:
        raise ValueError(
            "Each shot has three frames. Give --absorption, or choose two with --frame "
            "and --background."
        )
    level = options["background_level"]
    mask = options["atom_mask"] and _read_image(options["atom_mask"]) != 0
    reading: Options = {
        "n_jobs": jobs_of(options),
        "check_frames": options["check_frames"] is not False,
    }
    probe = (
        BackgroundPredictor(mask, **reading) if options["predict_background"] else None
    )
    steps: list[tuple[str, Any]] = [("background", probe)] if probe else []
    if options["absorption"]:
        density = OpticalDensity(
            options["i_sat"] or "auto",
            atom_mask=mask,
            probe=probe,
            dark=level,
            **reading,
        )
        steps, level = [("density", density)], None
    binner = SuperpixelBinner(block, roi=options["roi"], background=level, **reading)
    imaging = Pipeline([*steps, ("bin", binner)])
    # Only the first step sees the camera's own counts.
    imaging[0].set_params(saturation_level=options["saturation_level"])
    return imaging


def _regressor(y: Any, labels: Any, options: Options) -> Any:
    # The options that the regressors take under the same name.
    names = "atom_number", "readout", "frequency", "gain_ratio"
    known = {name: options[name] for name in names if options[name]}
    if options["ellipse"]:
        order = options["ensembles"] or (0, 1, 2, 3)
        return NeighborPenalizedEllipseRegressor(
            clouds=options["clouds"] or "auto" if labels is None else labels,
            ensembles=(order[:2], order[2:]),
            **known,
        )
    many = labels is not None and labels.max() > 1
    if _counts_shares(options) or (many and y is None):
        clouds = options["clouds"] or y.shape[1] if labels is None else labels
        return NeighborPenalizedPopulationRegressor(clouds=clouds, **known)
    if many:
        raise ValueError(
            f"Jz and a fringe need two states, but there are {labels.max() + 1}. Join "
            "clouds into ↓ and ↑, or give --shares."
        )
    side = options["regions"] or "right"
    regions = side if labels is None else np.where(labels < 0, 0, 2 * labels - 1)
    if options["phase"] is None:
        return NeighborPenalizedAngleRegressor(regions=regions, **known)
    return NeighborPenalizedFringeRegressor(regions=regions, **known)


def paper_search(y: Any, *, contrast: float, **params: Any) -> GridSearchCV:
    """Return the search over λ and the cutoff, for the paper's cost with ``params``."""
    # The paper's best cutoff on |Jz| keeps a quarter of the shots.
    cutoffs = np.quantile(np.abs(np.reshape(y, (len(y), -1))[:, 0]), [0.25, 0.5, 0.75])
    return GridSearchCV(
        NeighborPenalizedDifferenceRegressor(**params),
        {
            "alpha": [0.2, 2, 20, 200, 2000],
            "cutoff": sorted({0.0, *(float(f"{cutoff:.2g}") for cutoff in cutoffs)}),
        },
        scoring=make_delta_theta_scorer(contrast=contrast),
    )


def _label_states(mean_map: Any, grid: SuperpixelBinner, options: Options) -> Any:
    """Return each superpixel's state by --labels or --group, and else None."""
    if options["labels"]:
        labels = _states_in_image(options["labels"], grid)
    elif options["group"]:
        labels = _states_of_groups(options["group"], mean_map, options["clouds"])
    else:
        return None
    rest, *states = np.bincount(labels.ravel() + 1, mean_map.ravel()) / mean_map.sum()
    shares = ", ".join(f"{share:z.1%}" for share in states)
    click.echo(f"The states hold {shares} of the counts; {rest:z.1%} are in none.")
    return labels


def _states_in_image(path: Path, grid: SuperpixelBinner) -> Any:
    """Give each superpixel the state that has the most of its pixels."""
    image = _read_image(path)
    # Python's labels start at 0, and have −1 where an image has 0.
    values = np.unique(image[image >= 0 if image.min() < 0 else image > 0])
    if not 2 <= len(values) <= math.prod(grid.grid_shape_) or (values % 1).any():
        raise ValueError(
            f"--labels {path} has {len(values)} values beside its background. Give "
            "each of two or more states one whole number above 0, and the rest 0."
        )
    if image.shape not in (grid.shot_shape_, grid.grid_shape_):
        raise ValueError(
            f"--labels {path} has shape {image.shape}. Give it that of a frame, "
            f"{grid.shot_shape_}, or of the superpixels, {grid.grid_shape_}."
        )
    pixels = np.array([image == value for value in values], dtype=np.uint8)
    votes = pixels if image.shape == grid.grid_shape_ else grid.transform(pixels)
    labels = np.where(np.any(votes, axis=0), np.argmax(votes, axis=0), IGNORED)
    for lost in np.setdiff1d(range(len(values)), labels):
        raise ValueError(
            f"The value {values[lost]} of --labels {path} gets no superpixel. Lower "
            "--block-size, or widen --roi."
        )
    return np.asarray(labels)


def _states_of_groups(groups: tuple[str, ...], mean_map: Any, number: Any) -> Any:
    """Find the clouds, and give each superpixel the group of its cloud."""
    clouds, doubt = label_clouds(mean_map, None if number == "auto" else number)
    announce([doubt])
    found = [str(cloud) for cloud in range(clouds.max() + 1)]
    members = [group.replace(",", " ").split() for group in groups]
    state = {cloud: k for k, group in enumerate(members) for cloud in group}
    repeated = len(state) < sum(map(len, members))
    if len(groups) < 2 or not all(members) or repeated or state.keys() - found:
        raise ValueError(
            "Give --group once for each of two or more states, and no cloud twice. The "
            f"mean frame shows the clouds {', '.join(found)}, which skcal inspect "
            "draws at the same --block-size and --roi. If there should be more or "
            "fewer, give their number as --clouds."
        )
    return np.array([*(state.get(cloud, IGNORED) for cloud in found), IGNORED])[clouds]


def _read_image(path: Path) -> Any:
    """Return the only frame of a file."""
    frames = open_shots(path)
    if frames.shape[:-2] != (1,):
        raise ValueError(f"{path} has shape {frames.shape}. Give one grey frame.")
    return frames[0]
