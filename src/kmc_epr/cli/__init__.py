"""The `kmc-epr` command, a module for each subcommand, and what the Snakefile calls."""

from kmc_epr.cli.parser import main

__all__ = ["main"]
