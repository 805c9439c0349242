"""Says in a few lines how a study was read, so that a misreading is seen before it is run."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from math import prod

from kmc_epr.geometry.lattice import Lattice, shape_label
from kmc_epr.study.partitions import wider_than_default
from kmc_epr.study.plan import Plan, step_axis
from kmc_epr.study.reading import WHOLE_NUMBER_KEYS
from kmc_epr.study.schema import Section

LABEL_WIDTH = 9
MOST_SHOWN = 6
MOST_PARAMETERS = 12
DEFAULT = " (default)"


def _text(value: object) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def _listed(values: Iterable[object]) -> str:
    """Each value once; of many, the first few and the last."""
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


def _mark(section: Section, *keys: str) -> str:
    return "" if section.model_fields_set.intersection(keys) else DEFAULT


def _lattices(plan: Plan) -> list[Lattice]:
    return list(dict.fromkeys(planned.point.lattice for planned in plan.points))


def _model(plan: Plan) -> Iterator[str]:
    section = plan.loaded.study.model
    given = {name: values for name, values in section if isinstance(values, list)}
    defaults = dict(plan.model.defaults)
    if plan.model.has_pair_moves:
        defaults["hop_owner"] = "origin"
    parts = [f"{name} = {_listed(values)}" for name, values in given.items()]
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
    yield "; ".join([section.file or section.kind, *parts])


def _boundaries(lattice: Lattice) -> str:
    words = ["periodic" if periodic else "open" for periodic in lattice.periodic]
    if len(set(words)) == 1:
        return words[0]
    return ", ".join(f"axis {axis} {word}" for axis, word in enumerate(words))


def _lattice(plan: Plan) -> Iterator[str]:
    lattices, has_kind = _lattices(plan), plan.loaded.study.lattice.kind is not None
    first = lattices[0]
    kinds = _listed(f"{own.dimension}-D {own.unit_cell.name}" for own in lattices)
    shapes = _listed(shape_label(own.shape) for own in lattices)
    yield (
        (f"one {kinds} lattice" if len(lattices) == 1 else f"{kinds} lattices")
        + f" of {shapes}{' unit cells' if first.basis > 1 else ''}; {_boundaries(first)}; "
        + _counted((own.sites for own in lattices), "site")
    )
    if len(lattices) > 1:
        return
    if first.dimension == 1 and not has_kind:
        yield f"for a square, write `shape: {shape_label(first.shape * 2)}`"
    if first.dimension > 1 and all(a < b for a, b in pairwise(first.shape)):
        sizes = (
            shape_label((side,) * (first.dimension if has_kind else 2)) for side in first.shape
        )
        yield f"to sweep sizes instead, write `shape: [{', '.join(sizes)}]`"


def _cells(plan: Plan) -> Iterator[str]:
    sweep = plan.loaded.study.sweep
    partitions = list(dict.fromkeys(planned.point.partition for planned in plan.points))
    counts = _counted((prod(own.cells) for own in partitions), "cell")
    if len(grids := {own.cells for own in partitions}) == 1 and len(grid := grids.pop()) > 1:
        counts = f"{shape_label(grid)} = {counts}"
    decompositions = _listed(sweep.decomposition) + _mark(sweep, "decomposition")
    widths = _listed(own.width for own in partitions) + _mark(sweep, "width", "cells")
    yield f"{decompositions}; width {widths}; {counts}"
    if wider := wider_than_default(sweep, _lattices(plan)):
        yield (
            "this default is narrow, as few widths fit these sides; for wider cells, write "
            f"`{wider.key}: {wider.label}`"
        )


def _schemes(plan: Plan) -> Iterator[str]:
    sweep = plan.loaded.study.sweep
    yield _listed(sweep.scheme) + _mark(sweep, "scheme")


def _steps(plan: Plan) -> Iterator[str]:
    run, (key, steps) = plan.loaded.study.run, step_axis(plan.loaded.study.sweep)
    split = [planned for planned in plan.points if not planned.point.is_serial]
    # Points of one step and timing have the same samples, which can take a while to list.
    jobs = {
        (job.point.dt, job.steps, job.stride, job.times): job
        for job in (planned.chains for planned in split or plan.points)
    }.values()
    step = f"{key} = {_listed(steps)}" if split else "unsplit"
    time = f"{run.regime} for time {_text(run.time)}{_mark(run, 'time')}"
    if not any(own.runs_chains for p in plan.points for own, _ in (*p.jobs[:1], *p.reference[:1])):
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


def _seed_numbers(seeds: Sequence[int]) -> str:
    is_range = len(seeds) > 2 and all(b == a + 1 for a, b in pairwise(seeds))
    return f"{seeds[0]} to {seeds[-1]}" if is_range else _listed(seeds)


def _seeds(plan: Plan) -> Iterator[str]:
    sweep = plan.loaded.study.sweep
    seeds, first = sweep.seed, sweep.seed[0]
    if len(seeds) > 1:
        yield f"{len(seeds):,} seeds, numbered {_seed_numbers(seeds)}"
        return
    count = first if 1 < first <= 1000 else 10  # a larger number was hardly meant as a count
    yield f"one seed, numbered {first}{_mark(sweep, 'seed')}; `seed: 1-{count}` gives {count} seeds"


def _starts(plan: Plan) -> Iterator[str]:
    run, job = plan.loaded.study.run, plan.points[0].chains
    labels = _listed(start.label for start in job.starts) + _mark(run, "start")
    yield f"{labels}; {_counted([job.chain_count], 'chain')} per seed and point"


def _methods(plan: Plan) -> Iterator[str]:
    study = plan.loaded.study
    yield (_listed(study.methods) or "none; the observables alone") + _mark(study, "methods")


def _notes(plan: Plan) -> Iterator[str]:
    """A count such as 10.000 is read as 10, but much of the world writes ten thousand so."""
    text = re.sub("#.*", "", plan.loaded.text or "")
    keys = "|".join(sorted({*WHOLE_NUMBER_KEYS, "chains", "states", "time"}))
    found = re.findall(rf"\b({keys})\W?:[^:]*?(?<![\d.])([1-9]\d{{0,2}})\.000(?![\deE])", text)
    for key, number in dict(found).items():
        yield f"{number}.000 in {key} is read as {number}; for thousands, write {number}000"


def read_back(plan: Plan) -> list[str]:
    """A labelled line for each topic, and indented below it any more that there is to say."""
    topics = {
        "model:": _model,
        "lattice:": _lattice,
        "cells:": _cells,
        "schemes:": _schemes,
        "steps:": _steps,
        "seeds:": _seeds,
        "starts:": _starts,
        "methods:": _methods,
        "note:": _notes,
    }
    return [
        ("" if row else label).ljust(LABEL_WIDTH) + line
        for label, lines_of in topics.items()
        for row, line in enumerate(lines_of(plan))
    ]
