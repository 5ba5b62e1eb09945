from skcal._frames.steps import about_shots as about_shots
from skcal._frames.steps import as_frames as as_frames
from skcal._frames.steps import as_stack as as_stack
from skcal._frames.steps import evenly_spaced as evenly_spaced
