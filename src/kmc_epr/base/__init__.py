"""What every layer uses: errors, limits, versions, files and worker processes."""

from kmc_epr.base.systems import refuse_windows

refuse_windows()  # here, since the package imports this before anything that could fail there
