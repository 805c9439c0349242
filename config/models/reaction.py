"""Two species that adsorb, desorb and react on a surface. A also diffuses."""

from kmc_epr import Model

model = Model(
    states=["empty", "A", "B"],
    parameters={"adsorb": 1.0, "desorb": 0.5, "hop": 0.5, "react": 2.0},
    non_negative=["adsorb", "desorb", "hop", "react"],
)


@model.move("empty", "A")
@model.move("empty", "B")
def adsorb(site, p):
    return p.adsorb


@model.move("A", "empty")
@model.move("B", "empty")
def desorb(site, p):
    return p.desorb


@model.pair_move(("A", "empty"), ("empty", "A"))
def hop(origin, target, p):
    return p.hop


@model.pair_move(("A", "B"), ("empty", "empty"))
def react(origin, target, p):
    return p.react
