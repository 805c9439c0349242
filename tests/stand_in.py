"""A stand-in for SPPARKS, which takes its flags and prints its tables, but simulates a decay.

Each of PARTICLES is left at time t with the chance exp(-rate t). With sectors the rate is too high,
by ERROR times the step and the number of ranks, which srun or the environment's RANKS gives.
`fault NAME` stands for the commands of a fork, and makes it misbehave.
"""

import contextlib
import math
import os
import random
import re
import signal
import sys
import time
from pathlib import Path

PARTICLES, ERROR = 400, 0.1
RANKS = int(os.environ.get("RANKS") or os.environ.get("SLURM_STEP_NUM_TASKS", 1))


def say(text):
    print(text)
    print(text, file=LOG, flush=True)


def stop(problem):
    say(f"ERROR: {problem} (../app.cpp:1)")
    sys.exit(1)


class Simulation:
    def __init__(self):
        self.random, self.seed, self.faults, self.has_energy = None, 0, set(), False
        self.time, self.rate, self.stats, self.left, self.steps = 0.0, 1.0, 0.0, PARTICLES, 0
        self.sector, self.sweep, self.printed, self.at_start = ["no"], "none", PARTICLES, PARTICLES
        self.rejected = 0

    def row(self, is_late=False):
        values = [self.time, PARTICLES - self.left, self.rejected, self.steps, time.process_time()]
        values += [self.left + 100 * is_late] * self.has_energy
        values += [self.printed - self.left] * ("new" in self.faults)
        values += [self.at_start - self.left] * ("count" in self.faults)  # as erbium's, by run
        self.printed = self.left
        say(" ".join(f"{value:10g}" for value in values))

    def step(self, end):
        """Under nstop, a step's length depends on the state, as under a solver."""
        key, size = self.sector[1:] or ("nstop", 1)
        if self.sector[0] == "no":
            return min(self.stats or end, 0.02, end - self.time)
        if key == "tstop":
            return float(size)
        if "cold" in self.faults:
            return min(1000 * float(size), end - self.time)
        return min(float(size) * (1.5 - self.left / PARTICLES) / 2, end - self.time)

    def misbehave(self):
        is_unlucky = self.seed % 4 == 0 and not os.environ.get("MENDED")
        if "crash" in self.faults and is_unlucky:
            os.kill(os.getpid(), signal.SIGSEGV)
        if "unlucky" in self.faults and is_unlucky:
            stop("Bad luck")
        if "truncate" in self.faults and is_unlucky:
            sys.exit(0)
        if "nan" in self.faults and is_unlucky:
            self.left = math.nan
            self.row()
            say(f"Loop time of 0 on {RANKS} procs")
            sys.exit(0)
        if "greedy" in self.faults and not os.environ.get("MENDED"):
            print("ERROR: Cannot write", flush=True)
            Path("ballast").write_bytes(bytes(10**8))
        if "swell" in self.faults:
            ballast = b"x" * 200_000_000
            time.sleep(5)
            Path(os.environ["SWOLLEN"]).write_text(str(len(ballast)))
        if "hang" in self.faults:
            os.setpgid(0, 0)  # as a rank of MPI does
            Path(os.environ["PIDS"], str(os.getpid())).touch()
            time.sleep(600)

    def run(self, duration):
        is_split, end = self.sector[0] != "no", self.time + duration
        if not is_split and "batch" in self.faults:
            stop("Cannot use deposition batch without sectors")
        if RANKS == 1 and "huge" in self.faults:
            stop("Per-processor system is too big")
        if is_split and self.sweep == "raster" and float(self.sector[2]) < 1:
            stop("Choice of sector stop led to no rKMC events")
        say("Setting up run ...")
        extra = " Energy" * self.has_energy + " New" * ("new" in self.faults)
        extra, self.at_start = extra + " Count" * ("count" in self.faults), self.left
        say(f"      Time    Naccept    Nreject    Nsweeps        CPU{extra}")
        self.row()
        self.misbehave()
        while self.time < end - 1e-9:
            dt, before = self.step(end), self.time
            rate = self.rate * (1 + ERROR * RANKS * dt * is_split)
            rate *= 0.5 if "laser" in self.faults and not is_split else 1
            rate *= 0 if "dark" in self.faults and not is_split else 1
            if is_split and self.sweep == "random":  # its attempts are rounded down, to none
                self.rejected += (attempts := int(PARTICLES * float(self.sector[2])) // 8 * 8 + 1)
                rate *= attempts > 1
            chance = math.exp(-rate * dt)
            self.left = sum(self.random.random() < chance for _ in range(self.left))
            self.time, self.steps = self.time + dt, self.steps + is_split
            every = self.stats or math.inf
            if self.time >= end - 1e-9 or (self.time + 1e-9) // every > (before + 1e-9) // every:
                self.row("late" in self.faults and not is_split and self.time < end - 1e-9)
        if "warns" in self.faults:
            say(f"WARNING: {self.left} propensities were reset (../solve.cpp:2)")
        say(f"Loop time of {time.process_time()} on {RANKS} procs")

    def take(self, name, words):
        if name == "seed":
            self.seed = int(words[0])
            self.random = random.Random(self.seed)
        elif name == "fault":
            self.faults.add(words[0])
            self.random = random.Random(1) if words[0] == "deaf" else self.random
        elif name == "sector" and "chemistry" in self.faults:
            stop("Unrecognized command")
        elif name == "sector":
            self.sector = words
        elif name in ("rate", "stats"):
            setattr(self, name, float(words[0]))
        elif name == "print":
            say(words[0])
        elif name == "sweep":
            self.sweep = words[0]
        elif name == "reset_time":
            self.time = float(words[0])
        elif name == "diag_style":
            self.has_energy = True
        elif name == "processors" and math.prod(map(int, words)) != RANKS:
            stop("Specified processors != physical processors")
        elif name in ("read_sites", "take_and_spoil"):
            self.left = int(Path(words[0]).read_text())
            if name == "take_and_spoil":
                Path(words[0]).write_text("0")
        elif name == "dump":
            Path(words[3]).write_text(str(self.left))
        elif name == "shell":
            with contextlib.suppress(OSError):
                {"rm": os.unlink, "cd": os.chdir, "mkdir": os.mkdir}[words[0]](words[1])
        elif name == "run":
            self.run(float(words[0]))


def main():
    if "SLURM_JOB_ID" in os.environ:  # it is as particular as Open MPI
        assert "SLURM_NODELIST" in os.environ
        assert RANKS > 1 or "SLURM_STEP_ID" not in os.environ
    arguments = sys.argv[1:]
    given = [arguments[at + 1 : at + 3] for at, word in enumerate(arguments) if word == "-var"]
    variables = {name: [value] for name, value in given}
    simulation, skips_jump = Simulation(), False
    lines = Path(arguments[arguments.index("-in") + 1]).read_text().splitlines()
    say("SPPARKS (1 Jan 2000)")
    while lines:
        line = lines.pop(0).partition("#")[0]
        line = re.sub(r"\$\{(\w+)\}|\$(\w)", lambda m: variables[m[1] or m[2]][0], line)
        print(line, file=LOG, flush=True)
        name, *words = line.split() or ["label"]
        if name == "variable":
            variables.setdefault(words[0], words[2:])
        elif name == "next":
            variables[words[0]].pop(0)
            skips_jump = not variables[words[0]]
        elif name == "include":
            lines[:0] = Path(words[0]).read_text().splitlines()
        elif name == "jump" and not skips_jump:
            lines = Path(words[0]).read_text().splitlines()
            del lines[: lines.index(f"label {words[1]}")]
        else:
            simulation.take(name, words)


if __name__ == "__main__" and os.environ.get("SLURM_PROCID", "0") == "0":
    with Path("log.spparks").open("w") as LOG:
        main()
