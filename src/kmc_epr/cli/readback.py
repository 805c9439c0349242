"""Says in a few lines how a study was read, so that a misreading is seen before it is run."""

import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from math import prod

from kmc_epr.lattice.geometry import Lattice, shape_label
from kmc_epr.study.lattice_plan import LatticePlan
from kmc_epr.study.observables import asked_observables
from kmc_epr.study.partitions import wider_than_default
from kmc_epr.study.plan import Plan
from kmc_epr.study.programs.plan import ProgramJob
from kmc_epr.study.programs.spparks import sector_command
from kmc_epr.study.reading import WHOLE_NUMBER_KEYS
from kmc_epr.study.schema import StudySection, SweepSection

LABEL_WIDTH = 9
MOST_SHOWN = 6
MOST_PARAMETERS = 12
DEFAULT = " (default)"


def _text(value: object) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def listed(values: Iterable[object]) -> str:
    """Shows each value once, and of many only the first few and the last."""
    shown = list(dict.fromkeys(values))
    if len(shown) <= MOST_SHOWN:
        return ", ".join(map(_text, shown))
    return f"{', '.join(map(_text, shown[:3]))}, …, {_text(shown[-1])} ({len(shown):,} values)"


def _span(values: Iterable[float], style: str = ",") -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(end, style) for end in (ordered[0], ordered[-1])))


def _counted(counts: Iterable[int], thing: str) -> str:
    span = _span(counts)
    return f"{span} {thing}{'' if span == '1' else 's'}"


def _mark(section: StudySection, *keys: str) -> str:
    return "" if section.model_fields_set.intersection(keys) else DEFAULT


def _model(plan: LatticePlan) -> str:
    section = plan.loaded.study.model
    given = {name: values for name, values in section if isinstance(values, list)}
    defaults = dict(plan.model.defaults)
    if plan.model.has_pair_moves:
        defaults["hop_owner"] = "origin"
    parts = [f"{name} = {listed(values)}" for name, values in given.items()]
    parts += [
        f"{name} {'unset' if value is None else f'= {_text(value)}'}{DEFAULT}"
        for name, value in defaults.items()
        if name not in given
    ]
    if (more := len(parts) - MOST_PARAMETERS) > 0:
        parts[MOST_PARAMETERS:] = [f"{more} more"]
    if plan.model.conserved.particles and "particles" not in given:
        from_files = any(start.file for start in plan.points[0].chains.starts)
        counts = _counted((planned.point.particles or 0 for planned in plan.points), "particle")
        parts.append(counts + ("" if from_files else _mark(section, "density")))
    return "; ".join([section.file or section.kind, *parts])


def _boundaries(lattice: Lattice) -> str:
    words = ["periodic" if periodic else "open" for periodic in lattice.periodic]
    if len(set(words)) == 1:
        return words[0]
    return ", ".join(f"axis {axis} {word}" for axis, word in enumerate(words))


def _lattice(lattices: list[Lattice], has_kind: bool) -> Iterator[str]:
    first = lattices[0]
    kinds = listed(f"{lattice.dimension}-D {lattice.unit_cell.name}" for lattice in lattices)
    shapes = listed(shape_label(lattice.shape) for lattice in lattices)
    yield (
        (f"one {kinds} lattice" if len(lattices) == 1 else f"{kinds} lattices")
        + f" of {shapes}{' unit cells' if first.basis > 1 else ''}; {_boundaries(first)}; "
        + _counted((lattice.sites for lattice in lattices), "site")
    )
    if first.site_types:
        names = ", ".join(first.site_types.names)
        yield f"the site types {names} repeat every {shape_label(first.periods)} unit cells"
    if len(lattices) > 1:
        return
    if first.dimension == 1 and not has_kind:
        yield f"for a square, write `shape: {shape_label(first.shape * 2)}`"
    if first.dimension > 1 and all(a < b for a, b in pairwise(first.shape)):
        axes = first.dimension if has_kind else 2
        sizes = (shape_label((side,) * axes) for side in first.shape)
        yield f"to sweep sizes instead, write `shape: [{', '.join(sizes)}]`"


def _cells(plan: LatticePlan, lattices: list[Lattice]) -> Iterator[str]:
    sweep = plan.loaded.study.sweep
    partitions = list(dict.fromkeys(planned.point.partition for planned in plan.points))
    grids = {partition.cells for partition in partitions}
    counts = _counted(map(prod, grids), "cell")
    if len(grids) == 1 and len(grid := grids.pop()) > 1:
        counts = f"{shape_label(grid)} = {counts}"
    decompositions = listed(sweep.decomposition) + _mark(sweep, "decomposition")
    widths = listed(cut.width for cut in partitions) + _mark(sweep, "width", "cells")
    yield f"{decompositions}; width {widths}; {counts}"
    if wider := wider_than_default(sweep, lattices):
        yield (
            "this default is narrow, as few widths fit these sides; for wider cells, write "
            f"`{wider.key}: {wider.label}`"
        )


def _schemes(plan: LatticePlan) -> Iterator[str]:
    study = plan.loaded.study
    yield listed(study.sweep.scheme) + _mark(study.sweep, "scheme")
    own = {p.point.scheme: p.point for p in plan.points if p.point.windows}
    for name, point in own.items():
        scheme, colours = point.schedule, point.partition.colour_count
        cost = _counted([scheme.synchronisations_per_step(colours)], "synchronisation")
        backwards = "the same" if scheme.is_symmetric(colours) else "not the same"
        yield f"{name}: order {scheme.order}; {cost} per step; {backwards} backwards"
    if unused := [name for name in study.schemes if name not in own]:
        yield f"{listed(unused)} will not run unless sweep.scheme lists it"


def _steps(plan: LatticePlan) -> Iterator[str]:
    run, key, steps = plan.loaded.study.run, plan.step_key, plan.steps
    split = [planned for planned in plan.points if not planned.point.is_serial]
    # Points of one step and timing have the same samples, which can take a while to list.
    jobs = {
        (job.point.dt, job.steps, job.stride, job.times): job
        for job in (planned.chains for planned in split or plan.points)
    }.values()
    step = f"{key} = {listed(steps)}" if split else "unsplit"
    time = f"{run.regime} for time {_text(run.time)}{_mark(run, 'time')}"
    if not any(job.runs_chains for p in plan.points for job in (*p.jobs[:1], *p.reference[:1])):
        yield f"{step}; {time if run.is_transient else run.regime}, solved without chains"
        return
    if run.burn_in is not None:
        time += f", with a burn-in of {_text(run.burn_in)}"
    yield f"{step}; {time}"
    most = "at most " if key == "nstop" else ""
    count = f"{most}{_counted((job.steps for job in jobs), 'step')} and " if split else ""
    ends = _span((job.duration for job in jobs), ".8g")
    rounding = "" if ends == _text(run.time) else f", for time {ends}"
    yield f"{count}{_counted((job.samples for job in jobs), 'sample')} per chain{rounding}"


def _extras(plan: LatticePlan) -> Iterator[str]:
    if names := asked_observables(plan.extras):
        yield listed(names)
    if plan.extras.keep_frames:
        counts = (len(planned.chains.kept_samples) for planned in plan.points)
        yield f"{_counted(counts, 'frame')} kept of each chain"


def _seeds(sweep: SweepSection) -> str:
    seeds, first = sweep.seed, sweep.seed[0]
    if len(seeds) > 2 and all(b == a + 1 for a, b in pairwise(seeds)):
        return f"{len(seeds):,} seeds, numbered {first} to {seeds[-1]}"
    if len(seeds) > 1:
        return f"{len(seeds):,} seeds, numbered {listed(seeds)}"
    n = first if 1 < first <= 1000 else 10  # a larger number was hardly meant as a count
    return f"one seed, numbered {first}{_mark(sweep, 'seed')}; `seed: 1-{n}` gives {n} seeds"


def _notes(plan: LatticePlan) -> Iterator[str]:
    """A count such as 10.000 is read as 10, but much of the world writes ten thousand so."""
    text = re.sub("#.*", "", plan.loaded.text or "")
    keys = "|".join(sorted({*WHOLE_NUMBER_KEYS, "chains", "states", "time"}))
    found = re.findall(rf"\b({keys})\W?:[^:]*?(?<![\d.])([1-9]\d{{0,2}})\.000(?![\deE])", text)
    for key, number in dict(found).items():
        yield f"{number}.000 in {key} is read as {number}; for thousands, write {number}000"


def _labelled(topics: Mapping[str, Iterable[str]]) -> list[str]:
    """Gives a labelled line for each topic, and indented below it any more that there is to say."""
    return [
        ("" if row else label).ljust(LABEL_WIDTH) + line
        for label, lines in topics.items()
        for row, line in enumerate(lines)
    ]


def _of_lattice(plan: LatticePlan) -> list[str]:
    study, job = plan.loaded.study, plan.points[0].chains
    lattices = list(dict.fromkeys(planned.point.lattice for planned in plan.points))
    starts = listed(start.label for start in job.starts) + _mark(study.run, "start")
    methods = listed(study.methods) or "none; the observables alone"
    chains = f"{_counted([job.chain_count], 'chain')} per seed and point"
    chains += f", and in rounds up to {study.run.max_chains:,}" if study.run.max_chains else ""
    topics = {
        "model:": [_model(plan)],
        "lattice:": _lattice(lattices, study.lattice.kind is not None),
        "cells:": _cells(plan, lattices),
        "schemes:": _schemes(plan),
        "steps:": _steps(plan),
        "seeds:": [_seeds(study.sweep)],
        "starts:": [f"{starts}; {chains}"],
        "methods:": [methods + _mark(study, "methods")],
        "extras:": _extras(plan),
        "note:": _notes(plan),
    }
    return _labelled(topics)


def _command(job: ProgramJob) -> list[str]:
    launch = job.launch(job.chains.start)
    lines = [shlex.join(job.program.command(launch))]
    if word := job.program.sector_word:
        changes = f"`seed {launch.seed}` and `{sector_command(word, launch.splitting)}`"
        lines.append(f"on a copy of the script with {changes}")
    return lines


def _reductions(plan: Plan) -> Iterator[str]:
    program = plan.points[0].program
    if program.stands_for:
        yield (
            f"one subdomain on one rank, with sectors of {shape_label(program.widths)}, for those "
            f"of {shape_label(program.original.width)} on {listed(program.stands_for)} rank(s)"
        )
    if program.original and program.original.time:
        yield f"to time {_text(program.duration)} of {_text(program.original.time)}"


def _of_program(plan: Plan) -> list[str]:
    study, points = plan.loaded.study, plan.first_stage.points
    runs = f"{study.run.chains:,} for each of {len(study.sweep.seed):,} seed(s) at each point"
    runs += f", and in rounds up to {study.run.max_chains:,}" if study.run.max_chains else ""
    files = [file.name for file in points[0].program.inputs if file.is_copied]
    topics = {
        "command:": _command(points[-1].jobs[0]),
        "against:": _command(points[0].reference[0]),
        "covers:": _reductions(plan),
        "files:": [f"{listed(files)}, beside each run"] if files else [],
        "sweep:": ["; ".join(f"{axis} = {listed(values)}" for axis, values in plan.axes.items())],
        "runs:": [runs],
    }
    return _labelled(topics)


def read_back(plan: Plan) -> list[str]:
    return _of_lattice(plan) if isinstance(plan, LatticePlan) else _of_program(plan)


def basis_of_check(plan: Plan) -> list[str]:
    """Says what `kmc-epr check` has taken on trust."""
    if not isinstance(plan, LatticePlan):
        model = plan.loaded.study.model
        about = "over " if model.lower_bounds else ""
        timed = model.reference_seconds
        reference = f", and {timed:g} s for the reference" if timed else ""
        return [f"That rests on model.seconds, {about}{model.seconds:g} s for one run{reference}."]
    if any(planned.facts.violation for planned in plan.points):
        return []
    if plan.balance_was_checked:
        return ["Detailed balance holds on small patches; longer cycles are not checked."]
    return ["The built-in rates derive from an energy, so their detailed balance needs no check."]
