"""What every layer uses: errors, limits, versions, files and worker processes."""

import sys

# Here, since the package imports this before anything that could fail there.
if sys.platform == "win32":
    raise ImportError(
        "kmc-epr: Windows is not supported; use Linux, macOS, or Linux within Windows (WSL)"
    )
