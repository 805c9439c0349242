"""The names in a summary, which no model parameter may take."""

ESTIMATE_COLUMNS = ("value", "ci_low", "ci_high", "per_length", "per_site", "ess", "r_hat")
TEXT_COLUMNS = ("flag", "note")

RESERVED_NAMES = frozenset(
    {
        *ESTIMATE_COLUMNS,
        *TEXT_COLUMNS,
        *("shape", "decomposition", "width", "cells", "scheme", "dt", "seed", "method", "quantity"),
        *("sites", "length", "cell_width", "order", "largest_rate", "conflict", "violation"),
        *("synchronisations_per_step", "exchanged_per_step", "may_hide_one_way", "burn_in"),
        *("point", "store", "start", "sample", "bin", "history", "history_time"),
        *("profile", "profile_low", "profile_high", "profile_position"),
    }
)
