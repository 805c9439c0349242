"""The names in a summary. A swept parameter becomes one of its axes, and gives way to them."""

Label = int | float | str  # a value along one of the sweep's axes

BOUNDS = ("value", "ci_low", "ci_high")
ESTIMATE_COLUMNS = (*BOUNDS, "per_length", "per_site", "ess", "r_hat")
TEXT_COLUMNS = ("flag", "note", "status")
# In the column `method`: the rows of the unsplit process, and of the difference from it.
REFERENCE, BIAS = "serial", "bias"
PARTS = ("split", REFERENCE, BIAS)  # of a curve

# Kinds of model whose runs are another program's, and the summary's `model` for `kmc-epr compare`.
SPPARKS, COMMAND, COMPARED = "spparks", "command", "compare"
PROGRAM_KINDS = (SPPARKS, COMMAND, COMPARED)
RANKS, FOLDER = "ranks", "setup"  # axes that only their summaries have

# Besides these, a method with jobs of its own has a folder of its name.
TRACES_FOLDER, TABLES_FOLDER = "traces", "rate_tables"

# In a study's results: its verdicts, and how it was started, which their commands repeat.
VERDICTS_FILE, INVOCATION_FILE = ".verdicts.json", ".invocation.json"
# With a plan's stamp, it names the file that shows whose summary this is. Snakemake's own records
# do not, if the results were moved or `sweep` wrote them.
SUMMARY_OF = ".summary-of-"
SO_FAR = "-so-far"  # ends that name, if more rounds were to come

ESTIMATOR = "estimator"  # a second coordinate on the axis `method`

TAKEN_NAMES = frozenset(
    {
        *("value", "ci_low", "ci_high", "per_length", "per_site", "ess", "r_hat", "flag", "note"),
        *("shape", "decomposition", "width", "cells", "scheme", "dt", "seed", "method", "quantity"),
        *("sites", "length", "cell_width", "order", "largest_rate", "conflict", "violation"),
        *("synchronisations_per_step", "exchanged_per_step", "may_hide_one_way", "burn_in"),
        *("point", "store", "start", "sample", "bin", "history", "history_time"),
        *("profile", "profile_low", "profile_high", "profile_position"),
        *("status", "keeps_stationary_law", ESTIMATOR),
    }
)

# These have a dot, which no parameter's name has.
CHAINS, END = "run.chains", "run.end"  # of a point: its chains, and a transient's last time
REFERENCE_CHAINS = "reference.chains"
# The share of the chains that ended absorbed or frozen.
STOPPED, REFERENCE_STOPPED = "run.stopped", "reference.stopped"
LONGEST_STEP = "run.longest_step"
MOVE_RATE = "reference.move_rate"  # of the unsplit process, per site; NaN if not yet measured
# Curves of the split and the serial process, with the name of their x and their file.
CURVE_KINDS = {
    "course": ("time", "course.csv"),
    "across": ("position", "bias_profile.csv"),
    "sizes": ("size", "sizes.csv"),
}


def axis_name(parameter: str) -> str:
    """Returns a swept parameter's name in the summary."""
    return f"model.{parameter}" if parameter in TAKEN_NAMES else parameter
