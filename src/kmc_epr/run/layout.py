"""The coordinates and attributes of a job's traces, the same in memory and on disk."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.version import FORMAT_VERSION, NUMERICS_VERSION, __version__
from kmc_epr.estimates.estimate import Estimate, Status
from kmc_epr.lattice.partition import profile_positions
from kmc_epr.methods.observables import SIZE, SIZE_TRACE, overlap_name, size_bins
from kmc_epr.methods.protocol import Finding, Trace, name_in_view
from kmc_epr.methods.registry import watchers
from kmc_epr.study.jobs import LatticeJob

Variable = tuple[tuple[str, ...], Array]

# Traces of the steps that SPPARKS's rule gave.
STEP_LENGTH, STEPS_TAKEN = STEP_TRACES = ("step_length", "steps_taken")
FRAMES, FRAME_TIME = "frames", "frame_time"
SECONDS = "core_seconds"  # an attribute: what the job's runs took

SUFFIXES = {"value": "", "ci_low": "_low", "ci_high": "_high", "ess": "_ess"}


def traces(job: LatticeJob) -> list[Trace]:
    system = job.point.system()
    methods = watchers(job.methods, system)
    found = [trace for method in methods for trace in method.traces(system)]
    found += [Trace(overlap_name(lag)) for lag in system.extras.lags]
    return found + [Trace(name) for name in STEP_TRACES if system.nstop]


def sample_dimensions(trace: Trace) -> tuple[str, ...]:
    return ("chain", "time", trace.bins) if trace.bins else ("chain", "time")


def lattice_dimensions(job: LatticeJob) -> dict[str, tuple[str, ...]]:
    """Those of each variable that holds whole lattices."""
    lattice = job.point.lattice
    axes = (*"xyz"[: lattice.dimension], *(["basis"] if lattice.basis > 1 else []))
    kept = {FRAMES: ("chain", FRAME_TIME, *axes)} if job.point.extras.keep_frames else {}
    return {"final_state": ("chain", *axes)} | kept


def coordinates(job: LatticeJob) -> dict[str, Variable]:
    values = {"chain": np.array(job.chain_numbers), "time": job.sample_times}
    for view, partition in enumerate(job.point.views or (job.point.partition,)):
        values[name_in_view("position", view)] = profile_positions(partition)
    if SIZE_TRACE in traces(job):
        values[SIZE] = size_bins(job.point.lattice.sites)
    if job.point.extras.keep_frames:
        values[FRAME_TIME] = job.sample_times[job.kept_samples]
    return {name: ((name,), array) for name, array in values.items()}


def versions() -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "numerics_version": NUMERICS_VERSION,
        "package_version": __version__,
    }


def attributes(job: LatticeJob, events: int) -> dict[str, Any]:
    point, partition = job.point, job.point.partition
    return {
        **versions(),
        "job": job.name,
        "model": point.kind,
        "model_file": point.file or "",
        "states": list(point.rates().states),
        "parameters": dict(point.parameters),
        "hop_owner": point.hop_owner,
        "particles": point.particles,
        "reversible": point.reversible,
        "shape": list(point.lattice.shape),
        "lattice": point.lattice.unit_cell.name,
        "periodic": list(point.lattice.periodic),
        "cells": list(partition.cells),
        "decomposition": partition.decomposition,
        "width": partition.width,
        "scheme": point.scheme,
        "dt": point.dt,
        "methods": list(job.methods),
        "seed": job.seed,
        "steps": job.steps,
        "stride": job.stride,
        **({"nstop": point.nstop} if point.nstop else {}),
        **({"functions": list(names)} if (names := point.extras.functions) else {}),
        "regime": "transient" if job.is_transient else "stationary",
        "duration": job.duration,
        "start": [job.start_of(chain).label for chain in range(job.chain_count)],
        "events": events,
    }


def finding_values(findings: Mapping[str, Finding]) -> dict[str, float]:
    return {
        name + suffix: getattr(finding.estimate, field)
        for name, finding in findings.items()
        for field, suffix in SUFFIXES.items()
    }


def finding_attributes(findings: Mapping[str, Finding]) -> dict[str, Any]:
    texts = {
        name: {"status": estimate.status.value, "flag": estimate.flag, "note": note}
        for name, (estimate, note) in findings.items()
    }
    return {"findings": texts}


def stored_findings(
    values: Mapping[str, Array], attributes: Mapping[str, Any]
) -> dict[str, Finding]:
    findings = {}
    for name, text in attributes["findings"].items():
        numbers = {field: float(values[name + suffix]) for field, suffix in SUFFIXES.items()}
        estimate = Estimate(**numbers, flag=text["flag"], status=Status(text["status"]))
        findings[name] = Finding(estimate, text["note"])
    return findings
