"""CO oxidation on RuO2(110), whose rows of bridge and cus sites alternate. Units: s, eV, K, bar.

The model is that of K. Reuter and M. Scheffler, Phys. Rev. B 73, 045433 (2006), cond-mat/0510234.
The figures are taken second-hand: the diffusion barriers from the kmcos example
co_oxidation_ruo2__build.py, and all others from pyZacros's model ReuterScheffler.

Adsorbates do not interact, every molecule that hits free sites sticks, and CO2 never comes back.
Adsorbates' vibrations are left out, and the gases are rigid rotors, matched to pyZacros at 600 K.
"""

from math import exp, pi, sqrt

from kmc_epr import Model

BOLTZMANN, PLANCK = 8.617333e-5, 4.135668e-15  # eV/K, eV s
JOULES_PER_EV, KG_PER_AMU, PASCALS_PER_BAR = 1.602177e-19, 1.660539e-27, 1e5

SITE_AREA = 6.43e-10 * 3.12e-10 / 2  # m²
MASS = {"CO": 28.01, "O2": 32.00}
GAS_FACTOR = {"CO": 1.53e-10, "O2": 5.33e-11}  # exp(μ / kT) at 600 K and 1 bar

BINDING = {"CO": {"bridge": -1.6, "cus": -1.3}, "O": {"bridge": -2.3, "cus": -1.0}}
HOP_BARRIER = {  # [species][from][to]
    "CO": {"bridge": {"bridge": 0.6, "cus": 1.6}, "cus": {"bridge": 1.3, "cus": 1.7}},
    "O": {"bridge": {"bridge": 0.7, "cus": 2.3}, "cus": {"bridge": 1.0, "cus": 1.6}},
}
REACTION_BARRIER = {  # [CO's site][O's site]
    "bridge": {"bridge": 1.54, "cus": 0.76},
    "cus": {"bridge": 1.25, "cus": 0.89},
}

model = Model(
    states=["empty", "CO", "O"],
    parameters={"temperature": 600, "p_CO": 7, "p_O2": 1},
    positive=["temperature"],
    non_negative=["p_CO", "p_O2"],
    site_types=[["bridge"], ["cus"]],  # they alternate along axis 0, so rows run along axis 1
)


def hits(gas, p):
    """The molecules that hit one site in a second, at 1 bar."""
    thermal_energy = BOLTZMANN * p.temperature * JOULES_PER_EV
    return PASCALS_PER_BAR * SITE_AREA / sqrt(2 * pi * MASS[gas] * KG_PER_AMU * thermal_energy)


def desorption(gas, binding, p):
    """The rate that is in detailed balance with adsorption."""
    gas_factor = GAS_FACTOR[gas] * (600 / p.temperature) ** 3.5
    return hits(gas, p) / gas_factor * exp(binding / (BOLTZMANN * p.temperature))


def activated(barrier, p):
    thermal_energy = BOLTZMANN * p.temperature
    return thermal_energy / PLANCK * exp(-barrier / thermal_energy)


@model.move("empty", "CO")
def adsorb_CO(site, p):
    return p.p_CO * hits("CO", p)


@model.move("CO", "empty")
def desorb_CO(site, p):
    return desorption("CO", BINDING["CO"][site.type], p)


# A move with equal ends is tried from both, so each end has half of the pair's rate.
@model.pair_move(("empty", "empty"), ("O", "O"))
def adsorb_O2(origin, target, p):
    return p.p_O2 * hits("O2", p) / 2


@model.pair_move(("O", "O"), ("empty", "empty"))
def desorb_O2(origin, target, p):
    return desorption("O2", BINDING["O"][origin.type] + BINDING["O"][target.type], p) / 2


@model.pair_move(("CO", "empty"), ("empty", "CO"))
@model.pair_move(("O", "empty"), ("empty", "O"))
def hop(origin, target, p):
    return activated(HOP_BARRIER[origin.state][origin.type][target.type], p)


@model.pair_move(("CO", "O"), ("empty", "empty"))
def react(co, o, p):
    return activated(REACTION_BARRIER[co.type][o.type], p) / 2  # the model's prefactor is kT / 2h
