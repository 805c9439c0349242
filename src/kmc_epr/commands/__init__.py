"""The subcommands of `kmc-epr`, one module each."""
