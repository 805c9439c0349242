"""The coordinates and attributes of a job's traces, the same in memory and on disk."""

import json
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.version import FORMAT_VERSION, NUMERICS_VERSION, __version__
from kmc_epr.geometry.profile import profile_positions
from kmc_epr.methods.protocol import Trace, name_in_view
from kmc_epr.methods.registry import watchers
from kmc_epr.study.jobs import Job

Variable = tuple[tuple[str, ...], Array]

# Traces of the steps that SPPARKS's rule gave.
STEP_LENGTH, STEPS_TAKEN = STEP_TRACES = ("step_length", "steps_taken")


def traces(job: Job) -> list[Trace]:
    system = job.point.system()
    found = [
        trace for method in watchers(job.methods, system.rates) for trace in method.traces(system)
    ]
    return found + [Trace(name) for name in STEP_TRACES if system.nstop]


def sample_dimensions(trace: Trace) -> tuple[str, ...]:
    across = (name_in_view("position", trace.view),) if trace.is_profile else ()
    return ("chain", "time", *across)


def state_dimensions(job: Job) -> tuple[str, ...]:
    lattice = job.point.lattice
    axes = ("chain", *"xyz"[: lattice.dimension])
    return axes if lattice.basis == 1 else (*axes, "basis")


def coordinates(job: Job) -> dict[str, Variable]:
    values = {"chain": np.array(job.chain_numbers), "time": job.sample_times}
    for view, partition in enumerate(job.point.views or (job.point.partition,)):
        values[name_in_view("position", view)] = profile_positions(partition)
    return {name: ((name,), array) for name, array in values.items()}


def versions() -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "numerics_version": NUMERICS_VERSION,
        "package_version": __version__,
    }


def attributes(job: Job, events: int) -> dict[str, Any]:
    described = json.loads(job.to_json())
    point = described["point"]
    return {
        **versions(),
        "job": job.name,
        "model": point["kind"],
        "model_file": point["file"] or "",
        "states": list(job.point.rates().states),
        "parameters": dict(point["parameters"]),
        **{key: point[key] for key in ("hop_owner", "particles", "reversible", "shape")},
        "lattice": job.point.lattice.unit_cell.name,
        "periodic": list(job.point.lattice.periodic),
        "cells": list(job.point.partition.cells),
        **{key: point[key] for key in ("decomposition", "width", "scheme", "dt")},
        **{key: described[key] for key in ("methods", "seed", "steps", "stride")},
        **({"nstop": job.point.nstop} if job.point.nstop else {}),
        "regime": "transient" if job.is_transient else "stationary",
        "duration": job.duration,
        "start": [job.start_of(chain).label for chain in range(job.chain_count)],
        "events": events,
    }
