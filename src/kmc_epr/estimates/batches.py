"""The 95% interval of the mean of a few consecutive batches."""

from typing import NamedTuple

from scipy import special

from kmc_epr.base.arrays import Array


class BatchError(NamedTuple):
    standard_error: float
    effective_batches: float

    @property
    def half_width(self) -> float:
        freedom = max(self.effective_batches - 1, 1)
        return float(special.stdtrit(freedom, 0.975)) * self.standard_error


def batch_error(means: Array) -> BatchError:
    """Batches that resemble their neighbours count for less, as in an autoregressive series."""
    deviations, count = means - means.mean(), len(means)
    if not (squares := float(deviations @ deviations)):
        return BatchError(0.0, count)
    likeness = max(float(deviations[1:] @ deviations[:-1]) / squares, 0.0)
    effective = max(count * (1 - likeness) / (1 + likeness), 1.0)
    return BatchError((squares / (count - 1) / effective) ** 0.5, effective)
