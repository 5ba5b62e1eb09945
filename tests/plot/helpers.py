from skcal._frames.stack import ArrayShot, ShotStack


class FileShot(ArrayShot):
    """A shot that behaves like an unchanging file, and logs each read."""

    def __init__(self, counts, position, log):
        super().__init__(counts, position)
        self.name = self.path = f"frame<{position}>.tif"
        self.log = log

    def read(self):
        self.log.append(self.position)
        return self.counts

    def stamp(self):
        return 0


class NeverWhole(ShotStack):
    def __array__(self, dtype=None, copy=None):
        assert len(self) == 1, "the stack was read whole"
        return super().__array__(dtype, copy)


def logged_stack(frames, **options):
    """Return a lazy stack, and the list of the shots read from it."""
    log = []
    shots = [FileShot(counts, index, log) for index, counts in enumerate(frames)]
    return NeverWhole(shots, frames.shape[1:], frames.dtype, **options), log


def line(ax, label):
    (found,) = [one for one in ax.lines if one.get_label().startswith(label)]
    return found
