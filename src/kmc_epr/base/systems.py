"""The operating systems that the package runs on."""

import sys
from pathlib import PureWindowsPath

SUPPORTED = "Windows is not supported; use Linux, macOS, or Linux within Windows (WSL)"


def _is_our_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module
        return "kmc_epr" in sys.orig_argv
    return PureWindowsPath(program).stem in ("kmc-epr", "kmc-epr-script")


def refuse_windows() -> None:
    """Jobs need POSIX's process groups and shell. The command meets this before its `main`."""
    if sys.platform == "win32":
        raise (SystemExit if _is_our_command() else ImportError)(f"kmc-epr: {SUPPORTED}")
