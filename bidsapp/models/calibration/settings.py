"""What a calibration assumes before it looks at the data."""

from dataclasses import dataclass

# Janssen et al. 2016: the Matérn length scale of the haemodynamic response, in seconds, and the
# share of a node's variance that is its parcel's signal.
BOLD_LENGTH_SCALE = 3.6
BOLD_SIGNAL_SHARE = 0.1


@dataclass(frozen=True)
class CalibrationSettings:
    """No `length_scale` takes volumes as independent, and no `fit_residuals` noise as white."""

    signal_share: float = BOLD_SIGNAL_SHARE
    length_scale: float | None = BOLD_LENGTH_SCALE
    fit_residuals: bool = True
    granularity: float = 1.0
