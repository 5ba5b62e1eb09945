"""What a regressor remembers of its fit, in one shape for every kind."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from skcal._calibration.interface import previous_regressor


class Training(NamedTuple):
    """Each is the regressor's attribute of that name, or else this default."""

    outlier_mask_: Any = None
    map_noise_: float = 0.0
    alpha_: float = np.nan
    alphas_: Any = ()
    loo_curve_: Any = ()
    frequency_: float = 1.0
    decay_time_: float = np.inf
    gain_ratio: float | None = None
    cutoff: float = 0.0
    clouds: Any = None

    @property
    def chose_clouds(self) -> bool:
        """Whether the fit found the clouds, and was not given their regions."""
        return isinstance(self.clouds, Integral | str)


def training_of(regressor: Any) -> Training:
    """Return what the plots and the report tell of a fit."""
    defaults: Any = Training._field_defaults.items()
    fit = Training(*(getattr(regressor, name, default) for name, default in defaults))
    # A recalibration uses every shot, whatever the first fit left out.
    return fit._replace(cutoff=0.0) if previous_regressor(regressor) else fit
