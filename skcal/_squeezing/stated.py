"""What the user says of a run, besides its frames and its reference."""

from dataclasses import dataclass

from skcal._findings import Message, Option
from skcal._validation import check_contrast, check_number


@dataclass(frozen=True)
class Stated:
    """What the user knows from elsewhere. Errors are standard errors."""

    contrast: float | None = None
    contrast_error: float | None = None
    atom_number: float | None = None
    atom_number_error: float | None = None

    def __post_init__(self) -> None:
        if self.contrast is not None:
            check_contrast(self.contrast)
        if self.contrast_error is not None:
            check_number(self.contrast_error, "contrast_error", minimum=0, maximum=0.5)
        if self.atom_number is not None:
            check_number(self.atom_number, "atom_number", above=0)
        if self.atom_number_error is not None:
            error = check_number(self.atom_number_error, "atom_number_error", minimum=0)
            if 0 < error < 1:
                raise ValueError(
                    Message(
                        Option("atom_number_error"),
                        f" is in atoms, and {error:g} looks like a share of N. "
                        "Multiply it by N.",
                    )
                )
