"""Expands a study of a lattice model into its points and jobs, refusing what cannot run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.geometry import shape_label
from kmc_epr.lattice.schemes import SERIAL
from kmc_epr.methods.observables import ALL, EDGES, ENERGY, proper_names
from kmc_epr.methods.protocol import Quantity
from kmc_epr.methods.registry import comparing, only_compare, solvers, surveyors
from kmc_epr.models.loading import has_empty_state
from kmc_epr.simulator.rates import Conserved
from kmc_epr.simulator.system import Extras
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.jobs import LatticeJob
from kmc_epr.study.lattice_points import Jobs, LatticePoint, PointPlanner
from kmc_epr.study.loading import LoadedStudy
from kmc_epr.study.names import BIAS, axis_name
from kmc_epr.study.observables import asked_observables, check_names, observables_of, read_extras
from kmc_epr.study.partitions import divisions_of, lattices_of, partition_of
from kmc_epr.study.plan import (
    FEW_CHAINS,
    SPARE_PARTS,
    Plan,
    Round,
    Stage,
    part_of,
    step_axis,
    with_chains,
)
from kmc_epr.study.point import Point
from kmc_epr.study.start_reading import read_starts
from kmc_epr.study.timing import fault_in_times
from kmc_epr.study.variants import model_of, variants_of

SMALL_SITES = 2**20


class ModelOutline(NamedTuple):
    """What is kept of a model's file: not its code, since each point has its rates."""

    source: str
    states: tuple[str, ...]
    defaults: Mapping[str, float | str | None]
    conserved: Conserved
    has_pair_moves: bool
    unnamed_moves: dict[str, str]


@dataclass(frozen=True)
class LatticePlan(Plan[LatticePoint]):
    loaded: LoadedStudy
    model: ModelOutline
    balance_was_checked: bool  # on patches, at every point

    @property
    def model_source(self) -> str:
        return self.model.source

    @property
    def starts(self) -> int:
        return len(self.points[0].chains.starts)

    def stage(self, now: Round) -> Stage[LatticePoint]:
        study = self.loaded.study
        report = dict(study.report)
        if asked_observables(self.extras) and not report["observable"]:
            report["observable"] = self.judged_observables()
        sampling = self.sampling(now).model_copy(update={"time": study.run.time})
        criterion = Criterion(**report, sampling=sampling)
        return Stage(self, now, with_chains(self.all_points, now.chains), [], criterion)

    def first_round_fits(self, seconds: float, budget: float) -> bool:
        """The formula can be far too high, and `init` has timed what it made trials of."""
        return seconds <= budget or bool(self.loaded.study.run.trial_minutes)

    @property
    def custom_points(self) -> list[Point]:
        points = {planned.point.content: planned.point for planned in self.points}
        return [point for point in points.values() if point.kind == "custom"]

    def surveyed_job(self) -> LatticeJob | None:
        run, methods = self.loaded.study.run, self.loaded.study.methods
        # The advice would prefer a solver.
        has_no_search = run.is_transient or only_compare(methods) or solvers(methods)
        if surveyors(methods) or not has_no_search:
            points = (p for p in self.points if not (p.point.is_serial or p.point.nstop))
            return next((p.chains for p in points if p.facts.sites <= SMALL_SITES), None)
        return None

    @property
    def main_observable(self) -> str:
        """The observable whose course tells most."""
        varies = has_empty_state(self.model.states) and not self.model.conserved.particles
        return "coverage" if varies else ENERGY

    @property
    def extras(self) -> Extras:
        return self.points[0].point.extras

    @property
    def quantities(self) -> list[Quantity]:
        """Every observable, with those next to the cuts even where there are none."""
        rates, run = self.points[0].point.rates(), self.loaded.study.run
        return observables_of(rates, self.extras, run.is_transient)

    @property
    def observables(self) -> list[str]:
        has_edges = any(0 in planned.point.partition.cut_axes for planned in self.points)
        return [q.name for q in self.quantities if has_edges or not q.name.endswith(EDGES)]

    def judged_observables(self) -> list[str]:
        """The proper names of what the verdict is about, which may be ALL, or refuses a wrong one.

        By default those that tell most come first, for the figures.
        """
        wanted = self.loaded.study.report.observable
        wanted = wanted or [self.main_observable, *asked_observables(self.extras), ALL]
        try:
            return proper_names(wanted, self.observables, self.model.unnamed_moves)
        except KmcEprError as error:
            raise KmcEprError(f"report.observable: {error}") from None

    def settings(self) -> dict[str, Any]:
        settings = self.loaded.study.model_dump(mode="json", exclude_none=True)
        defaults = {name: value for name, value in self.model.defaults.items() if value is not None}
        given = {
            name: value[0]
            if isinstance(value, list) and axis_name(name) not in self.axes
            else value
            for name, value in settings["model"].items()
        }
        settings["model"] = {"kind": given["kind"]} | defaults | given
        if len(kinds := {planned.point.lattice.unit_cell.name for planned in self.points}) == 1:
            settings["lattice"] = {"kind": kinds.pop()} | settings["lattice"]
        settings["sweep"] |= {
            name: self.axes[name] for name in ("width", "cells") if name in self.axes
        }
        settings["run"]["start"] = [start.label for start in self.points[0].chains.starts]
        if script := self.loaded.study.report.script:
            cells = {ranks: shape_label(cells) for ranks, cells in script.ranks.items()}
            settings["report"]["script"]["ranks"] = cells
            settings["report"]["script"]["width"] = script.width and shape_label(script.width)
        return settings

    def warnings(self) -> list[str]:
        found = []
        for planned in self.points:
            if conflict := planned.facts.conflict:
                found.append(f"{planned.point.partition} cannot run in parallel: {conflict}")
            found += [f"{m} skips some points: {why}" for m, why in planned.skipped.items()]
        study = self.loaded.study
        chains = self.points[0].chains.chain_count * len(study.sweep.seed)
        is_sampled = any(job.runs_chains for job in self.first_stage.jobs)
        if study.run.is_transient and is_sampled and chains < FEW_CHAINS and not self.has_rounds:
            found.append(
                f"a transient's intervals come from independent chains alone, and there are "
                f"only {chains}; raise run.chains"
            )
        violation = next((p.facts.violation for p in self.points if p.facts.violation), None)
        if violation and not (study.run.is_transient or only_compare(study.methods)):
            found.append(
                f"the model breaks detailed balance, so only the RER is reported: {violation}"
            )
        return list(dict.fromkeys(found))


def _check_methods(plan: LatticePlan) -> None:
    for method in plan.loaded.study.methods:
        if all(method in planned.skipped for planned in plan.points):
            raise KmcEprError(
                f"methods: {method} can serve no point of this study: "
                f"{plan.points[0].skipped[method]}. Change that, or remove {method}."
            )


def _check_rounds(plan: LatticePlan) -> None:
    study = plan.loaded.study
    if not study.run.max_chains:
        return
    if not comparing(study.methods) or study.sweep.scheme == [SERIAL.name]:
        raise KmcEprError(
            f"run.max_chains: rounds decide a verdict on the bias, so they need `{BIAS}` among the "
            "methods, and a scheme other than serial"
        )


def _check_report(plan: LatticePlan) -> None:
    study = plan.loaded.study
    keys = study.report.keys_on_the_bias
    if keys and not (comparing(study.methods) or solvers(study.methods)):
        raise KmcEprError(f"report.{keys[0]}: it needs `{BIAS}` among the methods")
    plan.judged_observables()
    if during := study.report.during:
        end = study.run.time if study.run.is_transient else None
        if fault := fault_in_times(during, end, is_sampled=bool(comparing(study.methods))):
            raise KmcEprError(f"report.during: {fault}")


def plan_lattice(loaded: LoadedStudy) -> LatticePlan:
    study, sweep, model = loaded.study, loaded.study.sweep, model_of(loaded)
    variants, lattices = variants_of(loaded, model), lattices_of(study.lattice, model.site_types)
    is_unsplit = sweep.scheme == [SERIAL.name] and not (sweep.dt or sweep.nstop)
    step_key, steps = ("dt", [0.0]) if is_unsplit else step_axis(sweep.dt, sweep.nstop)
    divisions = divisions_of(sweep, lattices)
    if step_key in variants[0].coordinates:
        raise KmcEprError(
            f"model.{step_key}: it cannot be swept along with sweep.{step_key}; rename it"
        )
    splittings = (sweep.decomposition, divisions, sweep.scheme, steps)
    jobs = prod(len(values) for values in (variants, lattices, *splittings, sweep.seed))
    if jobs > limits.JOBS:
        raise KmcEprError(
            f"sweep: {jobs:,} jobs are past the limit of {limits.JOBS:,}; split the study"
        )

    extras = read_extras(loaded, model, steps)
    starts_of = cache(partial(read_starts, loaded, model))
    references: dict[object, Callable[[], Jobs]] = {}
    points, checked = [], True
    for variant, lattice in product(variants, lattices):
        starts = starts_of(lattice, model.state_count(variant.parameters))
        planner = PointPlanner(study, model, variant, lattice, starts, extras)
        checked &= planner.balance.was_searched
        shape = {"shape": shape_label(lattice.shape)} if len(lattices) > 1 else {}
        partitions = {
            key: partition_of(lattice, *key) for key in product(sweep.decomposition, divisions)
        }
        # Who owns a hop belongs to the splitting, so both owners share a serial reference.
        reference = references.setdefault(
            (variant.parameters, planner.unsplit.particles, lattice),
            cache(partial(planner.reference, tuple(dict.fromkeys(partitions.values())), steps)),
        )
        for decomposition, division, scheme, step in product(*splittings):
            coordinates = {**variant.coordinates, **shape, "decomposition": decomposition}
            coordinates |= {division.key: division.label, "scheme": scheme}
            partition = partitions[decomposition, division]
            spare = SPARE_PARTS if study.run.max_chains and step == steps[0] else ()
            for parts in (*spare, 1):
                place = coordinates | {step_key: part_of(step, parts)}
                points.append(planner.plan(partition, scheme, step, place, reference, parts))
    outline = ModelOutline(*(getattr(model, name) for name in ModelOutline._fields))
    plan = LatticePlan(loaded, points, outline, checked)
    plan.check()
    check_names(plan.quantities, extras)
    _check_methods(plan)
    _check_report(plan)
    _check_rounds(plan)
    return plan
