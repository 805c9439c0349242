"""Expands a study into its points and jobs, refusing what cannot run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.formats.reading import last_frame
from kmc_epr.geometry.lattice import shape_label
from kmc_epr.models.balance import find_violation
from kmc_epr.models.loading import ModelFile
from kmc_epr.models.tabulate import tabulate
from kmc_epr.splitting.schemes import SCHEMES
from kmc_epr.splitting.system import System
from kmc_epr.study.axes import lattice_of, lattice_values, model_of, model_values
from kmc_epr.study.cost import Cost, exact_cost, sampling_cost, summary_cost
from kmc_epr.study.jobs import NAMED_STARTS, Job, Point, Start, digest, model_content
from kmc_epr.study.loading import LoadedStudy
from kmc_epr.study.reach import out_of_reach
from kmc_epr.study.schema import METHODS, RunSection


@dataclass(frozen=True)
class PlannedPoint:
    coordinates: dict[str, Any]
    point: Point
    facts: dict[str, Any]  # what the summary records about the point
    skipped: dict[str, str]  # method: why it is out of reach
    chains: Job  # the first seed's job, even where only `exact` runs
    jobs: list[tuple[Job, Cost]]


@dataclass(frozen=True)
class Plan:
    loaded: LoadedStudy
    model: ModelFile
    axes: dict[str, list[Any]]
    points: list[PlannedPoint]

    def jobs(self) -> Iterator[tuple[Job, Cost]]:
        """Each once, although two densities can round to the same number of particles."""
        return iter({job.name: (job, cost) for p in self.points for job, cost in p.jobs}.values())

    @cached_property
    def summary_cost(self) -> Cost:
        return summary_cost([[job for job, _ in planned.jobs] for planned in self.points])

    def warnings(self) -> list[str]:
        found = []
        for planned in self.points:
            lattice = f"{planned.point.decomposition} of width {planned.point.width}"
            if conflict := planned.facts["conflict"]:
                found.append(f"{lattice} cannot run in parallel: {conflict}")
            found += [f"{m} skips some points: {why}" for m, why in planned.skipped.items()]
        for planned in [p for p in self.points if p.facts["violation"]][:1]:
            found.append(
                f"the model breaks detailed balance, so only the RER is reported: "
                f"{planned.facts['violation']}"
            )
        return list(dict.fromkeys(found))


def _read_starts(
    loaded: LoadedStudy, model: ModelFile, shape: tuple[int, ...]
) -> tuple[tuple[Start, ...], set[int]]:
    """The starts, and the numbers of particles that those which are not random hold."""
    run, starts, counts = loaded.study.run, [], set()
    values = tuple(run.start_values) if run.start_values else None
    for label in run.start or ["random" if model.conserves_particles else "full"]:
        if (word := label.strip().lower()) in NAMED_STARTS:
            if model.conserves_particles and word != "random":
                raise KmcEprError(
                    f"run.start: this model conserves its particles, so a {word} lattice would "
                    "stay so; use random or a file"
                )
            starts.append(Start(word))
            continue
        if not (path := loaded.locate(label)).is_file():
            raise KmcEprError(
                f"run.start: there is no file {path}; {suggestion(label, NAMED_STARTS)}"
            )
        states = last_frame(path, shape, len(model.states), values)
        starts.append(Start(label, str(path), values, digest(states.tobytes())))
        counts.add(int(np.count_nonzero(states)))
    return tuple(starts), counts


def _particles(settings: dict[str, Any], in_files: set[int]) -> int:
    sites, counts = prod(settings["shape"]), set(in_files)
    key = "particles" if "particles" in settings else "density"
    if key in settings or not counts:
        counts.add(settings.get("particles", round(settings.get("density", 0.5) * sites)))
    if len(counts) > 1:
        raise KmcEprError(
            f"run.start: the start files and model.{key} give {sorted(counts)} particles; "
            "they must agree"
        )
    if not 0 < (count := counts.pop()) <= sites:
        raise KmcEprError(f"model.{key}: gives {count} particles; use 1 to the {sites} sites")
    return count


def _steps_and_stride(run: RunSection, dt: float) -> tuple[int, int]:
    if run.time / dt > limits.STEPS_PER_CHAIN:
        raise KmcEprError(
            f"sweep.dt: run.time / dt = {run.time / dt:.3g} steps is past the limit of "
            f"{limits.STEPS_PER_CHAIN:.0e}; raise dt or shorten the run"
        )
    steps = max(round(run.time / dt), 1)
    every = run.sample_every or min(run.time / 200, max(0.5, run.time / 2000))
    stride = max(round(min(every / dt, steps)), 1)
    if steps // stride > limits.SAMPLES_PER_CHAIN:
        raise KmcEprError(
            f"run.sample_every: {steps // stride:,} samples per chain are past the limit of "
            f"{limits.SAMPLES_PER_CHAIN:,}; sample less often"
        )
    if run.burn_in is not None and run.burn_in >= run.time:
        raise KmcEprError(f"run.burn_in: {run.burn_in:g} leaves no samples; keep it below run.time")
    return steps, stride


def _facts(system: System, violation: str | None) -> dict[str, Any]:
    lattice, tables, colours = system.lattice, system.tables, system.lattice.colour_count
    windows = system.scheme.synchronisations_per_step(colours)
    # A palindrome of factors that are each in detailed balance is in detailed balance too.
    factors_balanced = not tables.has_pair_moves or tables.channels.bond_owned
    balanced = factors_balanced and system.scheme.is_symmetric(colours)
    return {
        "sites": lattice.sites,
        "length": lattice.length,
        "cell_width": lattice.width,
        "order": system.scheme.order,
        "largest_rate": tables.largest_rate,
        "synchronisations_per_step": windows,
        "exchanged_per_step": windows * lattice.boundary_sites // colours,
        "may_hide_one_way": not balanced and (tables.has_pair_moves or not tables.unconstrained),
        "conflict": system.conflict or "",
        "violation": violation or "",
    }


def _plan_point(
    loaded: LoadedStudy,
    model: ModelFile,
    settings: dict[str, Any],
    starts: tuple[tuple[Start, ...], set[int]],
    axes: dict[str, list[Any]],
) -> PlannedPoint:
    study, shape = loaded.study, settings["shape"]
    key = "cells" if "cells" in settings else "width"
    lattice = lattice_of(shape, settings["decomposition"], key, settings[key])
    parameters = tuple((name, settings.get(name, value)) for name, value in model.defaults.items())
    hop_owner = settings.get("hop_owner", "origin")
    tables = tabulate(model, parameters, len(shape), hop_owner)
    if tables.pair_reads_neighbours and min(shape) < 3:
        raise KmcEprError(
            "lattice.shape: on a side of 2 the sites of a two-site move are each other's "
            "neighbours twice; use sides of 3 or more"
        )
    is_custom = study.model.kind == "custom"
    # The built-in models are in detailed balance unless some rate is 0.
    suspect = is_custom or not (tables.unconstrained and tables.complete)
    violation = find_violation(tables) if suspect else None
    point = Point(
        kind=study.model.kind,
        file=str(model.path) if is_custom else None,
        content=model_content(model.source if is_custom else "", tables.fingerprint),
        parameters=parameters,
        hop_owner=hop_owner,
        particles=_particles(settings, starts[1]) if model.conserves_particles else None,
        reversible=violation is None,
        shape=shape,
        decomposition=lattice.decomposition,
        width=lattice.width,
        scheme=settings["scheme"],
        dt=settings["dt"],
    )
    system = System(tables, lattice, SCHEMES[point.scheme], point.dt)
    wanted = tuple(method for method in METHODS if method in study.methods)
    job = Job(
        point, starts[0], wanted, study.sweep.seed[0], *_steps_and_stride(study.run, point.dt)
    )
    skipped = out_of_reach(job, system)
    job = replace(job, methods=tuple(m for m in wanted if m not in skipped and m != "exact"))

    jobs = []
    if job.methods or not wanted:
        if study.run.time < point.dt:
            raise KmcEprError(
                f"run.time: it is shorter than one step of dt = {point.dt:g}; raise it"
            )
        cost = sampling_cost(job, system, study.run.threads)
        jobs += [(replace(job, seed=seed), cost) for seed in study.sweep.seed]
    if "exact" in wanted and "exact" not in skipped:
        exact = Job(point, job.starts[:1], ("exact",))
        jobs.append((exact, exact_cost(exact)))
    labelled = settings | {"shape": shape_label(shape)}
    coordinates = {name: labelled[name] for name in axes}
    return PlannedPoint(coordinates, point, _facts(system, violation), skipped, job, jobs)


def _check_size(values: dict[str, list[Any]], seeds: int, variants: int) -> None:
    jobs = seeds * prod(map(len, values.values()))
    if jobs > limits.JOBS:
        raise KmcEprError(
            f"sweep: {jobs:,} jobs are past the limit of {limits.JOBS:,}; split the study"
        )
    if variants > limits.MODEL_VARIANTS:
        raise KmcEprError(
            f"model: {variants:,} combinations of parameters are past the limit of "
            f"{limits.MODEL_VARIANTS:,}; split the study"
        )


def plan_study(loaded: LoadedStudy) -> Plan:
    study, model = loaded.study, model_of(loaded)
    parameters = model_values(study.model, model)
    values = parameters | lattice_values(study)
    values |= {"scheme": study.sweep.scheme, "dt": sorted(study.sweep.dt)}
    _check_size(values, len(study.sweep.seed), prod(map(len, parameters.values())))

    fixed = parameters.keys() - loaded.listed | ({"shape"} if len(values["shape"]) == 1 else set())
    labels = values | {"shape": [shape_label(shape) for shape in values["shape"]]}
    axes = {name: labels[name] for name in values if name not in fixed}
    starts = {shape: _read_starts(loaded, model, shape) for shape in values["shape"]}
    points = []
    for combination in product(*values.values()):
        settings = dict(zip(values, combination, strict=True))
        points.append(_plan_point(loaded, model, settings, starts[settings["shape"]], axes))
    for method in study.methods:
        if all(method in planned.skipped for planned in points):
            raise KmcEprError(
                f"methods: {method} can serve no point of this study: "
                f"{points[0].skipped[method]}. Change that, or remove {method}."
            )
    return Plan(loaded, model, axes, points)
