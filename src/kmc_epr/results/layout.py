"""The coordinates and attributes of a job's traces, the same in memory and on disk."""

import json
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.version import FORMAT_VERSION, NUMERICS_VERSION, __version__
from kmc_epr.geometry.lattice import profile_positions
from kmc_epr.models.loading import load_model
from kmc_epr.study.jobs import Job

Variable = tuple[tuple[str, ...], Array]


def sample_dimensions(name: str) -> tuple[str, ...]:
    return ("chain", "time", "position") if name == "profile" else ("chain", "time")


def state_dimensions(job: Job) -> tuple[str, ...]:
    return ("chain", *"xyz"[: len(job.point.shape)])


def coordinates(job: Job) -> dict[str, Variable]:
    return {
        "chain": (("chain",), np.arange(len(job.starts))),
        "time": (("time",), np.arange(job.samples) * job.stride * job.point.dt),
        "position": (("position",), profile_positions(job.point.width)),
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
        "states": list(load_model(job.point.kind, job.point.file).states),
        "parameters": dict(point["parameters"]),
        **{key: point[key] for key in ("hop_owner", "particles", "reversible", "shape")},
        **{key: point[key] for key in ("decomposition", "width", "scheme", "dt")},
        **{key: described[key] for key in ("methods", "seed", "steps", "stride")},
        "start": [start.label for start in job.starts],
        "events": events,
    }
