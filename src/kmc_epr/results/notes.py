"""The sentence that explains each status. No code reads these back."""

from kmc_epr.splitting.symmetry import Symmetry

ZERO = {
    Symmetry.BALANCED: "zero by symmetry: the splitting keeps detailed balance, so the RER is the "
    "error that remains",
    Symmetry.COMMUTING: "zero by symmetry: no site affects another, so the splitting is exact",
    Symmetry.SAME_LAW: "zero by symmetry: the splitting keeps the model's stationary law",
    Symmetry.TWO_WAY: "zero by symmetry: every step has a reverse",
}
INFINITE = "infinite: some steps have no reverse (W or one_way_flux gives their rate); use the RER"
HOW_TO_OBSERVE = (
    "raise run.time, add seeds, or use a larger lattice or narrower cells, so that more happens "
    "at the cuts"
)
UNOBSERVED = f"unobserved: the run saw nothing that tells its size; {HOW_TO_OBSERVE}"
STUCK = "the start ends in a state in which nothing moves, so there is no stationary error to tell"
UNOBSERVED_STUCK = f"unobserved: {STUCK}"
IRREVERSIBLE = "RER alone, since the model itself breaks detailed balance: {}"
UNSPLIT = "zero by definition: the process is not split"
RUN_MEAN = "the mean over the run"
AT_THE_END = "at time {:g}; the rate of a move is its mean until then"
REFERENCE = "the unsplit process, with which `bias` compares"
BIAS = "split less serial"
NO_BIAS = "{}; the difference that was measured is noise"
CONSERVED = "zero by symmetry: the moves conserve it"
UNOBSERVED_BIAS = "unobserved: it never varied, so the run tells nothing of its bias"
OUT_OF_REACH = "out of reach: {}"
