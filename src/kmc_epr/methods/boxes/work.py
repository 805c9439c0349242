"""What each operation costs, in seconds of a recent x86 core.

Work is counted with these and never timed, so that a budget gives the same numbers on every
machine. Changing one changes which boxes a seed samples.
"""

SAMPLE = 300e-9  # choosing and copying a box
KEY_READ = 2e-9  # one neighbour of one site, in the key of a part
LISTED_RATE, DIAGONAL_RATE = 22e-9, 8e-9  # one move of a generator, while that is built
LISTED_FLOW, DIAGONAL_FLOW = 0.9e-9, 0.3e-9  # the same, in one term of a series
TERM, STATE_IN_TERM = 80e-9, 0.4e-9
