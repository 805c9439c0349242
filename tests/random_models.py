"""Random reversible models, and small lattices of every kind to try them on."""

from itertools import combinations, product

import numpy as np
from hypothesis import HealthCheck, Phase, settings
from support import custom_model, lattice


def examples(count):
    """Hypothesis's settings: seeded, and with no shrinking."""
    return settings(
        max_examples=count, derandomize=True, deadline=None, database=None,
        phases=[Phase.generate], suppress_health_check=list(HealthCheck),
    )  # fmt: skip


# Each rate is prefactor · exp(−ΔH/2), with the same prefactor both ways.
TEMPLATE = """
STATES = "abcdefgh"[:{q}]
model = Model(states=list(STATES))
FIELD, BOND, DIRECTED = {field}, {bond}, {directed}

def strength(offset):
    # Of a bond in a directed model, in which some bonds do nothing.
    return 0.5 + offset[0] * offset[-1] if DIRECTED and offset[-1] and not any(offset[1:-1]) else 0

def energy(site, state):
    # Of the site in this state, less its bond to a move's other site.
    total = FIELD[STATES.index(state)]
    for offset in site.offsets if DIRECTED else ():
        if strength(offset) and offset != site.offset:
            total += strength(offset) * BOND[state + site.at(offset)]
    if BOND and not DIRECTED:
        total += sum(BOND[state + other] * site.count(other) for other in STATES)
        total -= BOND[state + site.at(site.offset)] if site.offset else 0
    return total

def single(prefactor, constrained):
    def rate(site, p):
        if constrained and not site.count("a"):
            return 0
        rise = energy(site, site.becomes) - energy(site, site.state)
        return prefactor * exp(-rise / 2)
    return rate

def pair(prefactor):
    def rate(x, y, p):
        rise = sum(energy(s, s.becomes) - energy(s, s.state) for s in (x, y))
        if BOND:
            change = BOND[x.becomes + y.becomes] - BOND[x.state + y.state]
            rise += strength(x.offset) * change if DIRECTED else change
        return prefactor * exp(-rise / 2)
    return rate

for a, b, prefactor, constrained in {singles}:
    model.move(a, b)(single(prefactor, constrained))
    model.move(b, a)(single(prefactor, constrained))
for before, after, prefactor, share in {pairs}:
    model.pair_move(before, after)(pair(prefactor))
    model.pair_move(after, before)(pair(prefactor * share))
    model.pair_move(after[::-1], before[::-1])(pair(prefactor * (1 - share)))
"""

# The lattice, decomposition, cells, states, and the number of particles if only swaps are allowed.
X_OPEN, Y_OPEN = [False, True], [True, False]
LATTICES = [
    ([8], "stripes", 2, 2, None),
    ([8], "stripes", 4, 2, None),
    ([6], "stripes", 2, 3, None),
    ([4], "stripes", 4, 4, None),
    ([4], "stripes", 2, 5, None),
    ([3], "stripes", 2, 8, None),
    ([10], "stripes", 2, 3, 2),
    (lattice("line/2n", [7], False), "stripes", 3, 2, None),
    (lattice("line/2n", [3], False), "stripes", 2, 7, None),
    ([4, 2], "sectors", 4, 2, None),
    ([2, 3], "stripes", 2, 3, None),
    ([2, 2], "blocks", 2, 4, None),
    ([4, 4], "blocks", 2, 2, 3),
    ([4, 3], "stripes", 2, 3, 2),
    ([6, 4], "sectors", 6, 2, 2),
    (lattice("sq/4n", [2, 2], False), "sectors", 2, 6, None),
    (lattice("sq/4n", [5, 3], X_OPEN), "sectors", "3x2", 2, 3),
    (lattice("sq/8n", [3, 3]), "blocks", 2, 2, None),
    (lattice("sq/8n", [3, 2], X_OPEN), "sectors", "3x2", 3, None),
    (lattice("sq/8n", [5, 4]), "blocks", "2x2", 2, 2),
    (lattice("sq/8n", [4, 3], False), "sectors", "2x3", 2, 3),
    (lattice("tri", [2, 2]), "blocks", 2, 2, None),
    (lattice("tri", [3, 1], False), "stripes", 2, 3, None),
    (lattice("tri", [5, 2]), "sectors", "2x2", 2, 2),
    (lattice("tri", [3, 3], Y_OPEN), "blocks", "2x3", 2, 3),
    (lattice("honeycomb", [2, 1]), "stripes", 2, 2, None),
    (lattice("honeycomb", [1, 2], False), "sectors", "1x2", 2, None),
    (lattice("honeycomb", [3, 2], Y_OPEN), "blocks", "2x2", 2, 2),
    ([2, 2, 2], "blocks", 2, 2, None),
    ([2, 2, 2], "sectors", 2, 2, None),
    ([4, 3, 3], "stripes", 2, 2, 2),
    (lattice("sc/6n", [3, 3, 2], False), "sectors", "2x3x2", 2, 2),
    (lattice("sc/26n", [2, 2, 2]), "blocks", 2, 2, None),
    (lattice("sc/26n", [3, 2, 1], False), "sectors", "2x2x1", 2, None),
    (lattice("sc/26n", [3, 3, 3]), "blocks", 2, 2, 2),
    (lattice("sc/26n", [3, 2, 2], False), "sectors", "2x2x2", 2, 3),
    (lattice("bcc", [2, 2, 1]), "sectors", "2x2x1", 2, None),
    (lattice("bcc", [3, 2, 2], [False, True, True]), "blocks", "2x2x2", 2, 2),
    (lattice("fcc", [2, 1, 1]), "stripes", 2, 2, None),
    (lattice("fcc", [2, 1, 1], False), "stripes", 2, 2, None),
    (lattice("fcc", [3, 2, 1], [True, False, False]), "blocks", "2x2x1", 2, 2),
    (lattice("fcc", [2, 2, 2]), "sectors", 2, 2, 2),
]


def random_model(folder, seed, box, q, particles):
    random, names = np.random.default_rng(seed), "abcdefgh"[:q]

    def some(choices, most):
        return [
            choices[i] for i in random.permutation(len(choices))[: random.integers(1, most + 1)]
        ]

    kinds = "pairs" if particles else random.choice(["singles", "pairs", "both"])
    constrained = bool(random.random() < 0.3)
    singles = [
        (*ends, random.uniform(0.5, 2), constrained) for ends in some([*combinations(names, 2)], 3)
    ]
    changes = [
        (before, after)
        for before, after in combinations(product(names, repeat=2), 2)
        if before[0] != after[0]
        and before[1] != after[1]
        and (not particles or before == after[::-1])
    ]
    pairs = [
        (*c, random.uniform(0.5, 2), random.choice([0, 0.3, 1]).item()) for c in some(changes, 3)
    ]
    bond = {}
    is_small = kinds == "singles" or q**box.unit_cell.coordination < 200 or q == 2
    if is_small and (kinds == "singles" or not box.has_double_bonds) and random.random() < 0.8:
        for a, b in product(names, repeat=2):
            bond[a + b] = bond.get(b + a, random.normal(0, 0.5))
    most_directed = 4 if box.unit_cell.coordination <= 4 else 2
    if kinds != "singles" and box.unit_cell.coordination == 26:
        most_directed = 0  # its tables would take long to fill
    source = TEMPLATE.format(
        q=q,
        field=random.normal(0, 0.5, q).tolist(),
        bond=bond,
        directed=bool(bond) and q <= most_directed and bool(random.random() < 0.4),
        singles=singles if kinds != "pairs" else [],
        pairs=pairs if kinds != "singles" else [],
    )
    model = custom_model(folder, source, **({"particles": particles} if particles else {}))
    return model if kinds == "singles" else model | {"hop_owner": random.choice(["origin", "bond"])}
