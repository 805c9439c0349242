"""64-bit keys for local patterns. Two patterns share one about once in 10^19 pairs."""

from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import u64

GOLDEN_RATIO = 0x9E3779B97F4A7C15


@helper
def mix(word: int) -> int:
    """SplitMix64's output function (Steele, Lea and Flood 2014)."""
    word += u64(GOLDEN_RATIO)
    word = (word ^ (word >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> u64(27))) * u64(0x94D049BB133111EB)
    return word ^ (word >> u64(31))
