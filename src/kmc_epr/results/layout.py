"""The coordinates and attributes of a job's traces, the same in memory and on disk."""

import json
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.version import FORMAT_VERSION, NUMERICS_VERSION, __version__
from kmc_epr.geometry.profile import profile_positions
from kmc_epr.methods.protocol import Trace
from kmc_epr.methods.registry import samplers
from kmc_epr.study.jobs import Job

Variable = tuple[tuple[str, ...], Array]


def traces(job: Job) -> list[Trace]:
    system = job.point.system()
    return [trace for method in samplers(job.methods) for trace in method.traces(system)]


def sample_dimensions(trace: Trace) -> tuple[str, ...]:
    return ("chain", "time", "position") if trace.is_profile else ("chain", "time")


def state_dimensions(job: Job) -> tuple[str, ...]:
    lattice = job.point.lattice
    axes = ("chain", *"xyz"[: lattice.dimension])
    return axes if lattice.basis == 1 else (*axes, "basis")


def coordinates(job: Job) -> dict[str, Variable]:
    return {
        "chain": (("chain",), np.arange(len(job.starts))),
        "time": (("time",), np.arange(job.samples) * job.stride * job.point.dt),
        "position": (("position",), profile_positions(job.point.partition)),
    }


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
        "states": list(job.point.model().states),
        "parameters": dict(point["parameters"]),
        **{key: point[key] for key in ("hop_owner", "particles", "reversible", "shape")},
        "lattice": job.point.lattice.unit_cell.name,
        "periodic": list(job.point.lattice.periodic),
        "cells": list(job.point.partition.cells),
        **{key: point[key] for key in ("decomposition", "width", "scheme", "dt")},
        **{key: described[key] for key in ("methods", "seed", "steps", "stride")},
        "start": [start.label for start in job.starts],
        "events": events,
    }
