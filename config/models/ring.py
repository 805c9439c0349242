"""A parallel KMC code in brief, which knows nothing of kmc-epr.

Pairs of neighbours on a ring react away, A + A -> 0, each pair at the rate 1. The ring starts full.
With --dt, the even bonds and the odd bonds take turns, each for that time.

Unsplit, the share of sites left at time t is exp(-2 (1 - exp(-t))) (Flory, 1939). Split, it is
q (1 - q (1 - q)) after one step, with q = exp(-dt). So its bias is known.
"""

import argparse
import random

SITES, END, UNSPLIT_EVERY = 2000, 2.0, 0.05


def react(full, bonds, duration):
    """Gives each bond an exponential waiting time, and lets those that fall in time try in turn."""
    clocks = sorted((random.expovariate(1), bond) for bond in bonds)
    for wait, bond in clocks:
        if wait < duration and full[bond - 1] and full[bond]:
            full[bond - 1] = full[bond] = False


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--dt", type=float, help="without it, the ring is not split")
    arguments = parser.parse_args()
    random.seed(arguments.seed)
    dt = arguments.dt or UNSPLIT_EVERY
    colours = [range(0, SITES, 2), range(1, SITES, 2)] if arguments.dt else [range(SITES)]
    full = [True] * SITES
    print("time coverage\n0 1")
    for step in range(1, round(END / dt) + 1):
        for bonds in colours:
            react(full, bonds, dt)
        print(f"{step * dt:g} {sum(full) / SITES}")


if __name__ == "__main__":
    main()
