"""The grid of superpixels, and the state that each of them counts toward."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from skcal._findings import announce
from skcal._frames.clouds import IGNORED
from skcal._frames.find_clouds import label_clouds
from skcal._frames.panels import with_panels
from skcal._frames.superpixels import SuperpixelBinner
from skcal.cli._flags import Options
from skcal.io import open_shots

_BLOCKS_ALONG = 16  # As in the paper.


def grid_for(frames: Any, options: Options) -> SuperpixelBinner:
    """Return a binner with the block and roi of the options, for frames like these."""
    (*_, height, width), panels = frames.shape, getattr(frames, "panels", 1)
    top, bottom, left, right = options["roi"] or (0, height, 0, width // panels)
    longer = max(bottom - top, right - left, 1)
    block = options["block_size"] or -(-longer // _BLOCKS_ALONG)
    binner = SuperpixelBinner(block, roi=options["roi"], check_frames=False)
    blank = np.broadcast_to(np.uint8(0), (1, height, width))
    return binner.fit(with_panels(blank, panels))


def read_image(path: Path) -> Any:
    """Return the only frame of a file."""
    frames = open_shots(path)
    if frames.shape[:-2] != (1,):
        raise ValueError(f"{path} has shape {frames.shape}. Give one grey frame.")
    return frames[0]


def label_states(maps: Any, grid: SuperpixelBinner, options: Options) -> Any:
    """Return each superpixel's state by --labels or --group, and else None."""
    mean = np.asarray(maps).mean(axis=0)
    if options["labels"]:
        labels = _from_image(options["labels"], grid)
    elif options["group"]:
        number = None if options["clouds"] == "auto" else options["clouds"]
        clouds, doubt = label_clouds(mean, number)
        announce([doubt])
        labels = _from_groups(options["group"], clouds)
    else:
        return None
    left_out, *states = np.bincount(labels.ravel() + 1, mean.ravel()) / mean.sum()
    shares = ", ".join(f"{share:z.1%}" for share in states)
    click.echo(f"The states hold {shares} of the counts; {left_out:z.1%} are in none.")
    return labels


def _from_image(path: Path, grid: SuperpixelBinner) -> Any:
    """Give each superpixel the state that has the most of its pixels."""
    image = read_image(path)
    # Python's labels start at 0, and have −1 where an image has 0.
    values = np.unique(image[image >= 0 if image.min() < 0 else image > 0])
    if not 2 <= len(values) <= grid.background_sums_.size or (values % 1).any():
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


def _from_groups(groups: tuple[str, ...], clouds: Any) -> Any:
    found = [str(cloud) for cloud in range(clouds.max() + 1)]
    members = [group.replace(",", " ").split() for group in groups]
    state = {cloud: k for k, group in enumerate(members) for cloud in group}
    repeated = len(state) < sum(map(len, members))
    if len(groups) < 2 or not all(members) or repeated or state.keys() - found:
        raise ValueError(
            "Give --group once for each of two or more states, and no cloud twice. The "
            f"mean frame shows the clouds {', '.join(found)}, which skcal inspect "
            "draws at the same --block-size and --roi. --clouds takes another number."
        )
    return np.array([*(state.get(cloud, IGNORED) for cloud in found), IGNORED])[clouds]
