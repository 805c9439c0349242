"""Plans a study of either kind: of a lattice model, or of the user's own program."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import isfinite, prod
from typing import Any

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.study.lattice_plan import plan_lattice
from kmc_epr.study.loading import lattice_study, program_kind, read_settings, validated
from kmc_epr.study.names import Label
from kmc_epr.study.plan import Plan, step_axis
from kmc_epr.study.programs.command import AnyCode
from kmc_epr.study.programs.plan import LoadedProgram, ProgramPlan
from kmc_epr.study.programs.program import Program
from kmc_epr.study.programs.schema import STUDIES, SpparksSection
from kmc_epr.study.programs.spparks import Spparks
from kmc_epr.study.values import is_list

log = logging.getLogger(__name__)


def _labels(texts: list[str]) -> list[Label]:
    """A variable's values in the summary: numbers, if all are different ones."""
    try:
        numbers = list(map(float, texts))
    except ValueError:
        return [*texts]
    return [*numbers] if len(set(filter(isfinite, numbers))) == len(texts) else [*texts]


def check_launcher(launcher: str | None, ranks: int, key: str) -> None:
    if ranks > 1 and "{ranks}" not in (launcher or ""):
        raise KmcEprError(
            f"{key}: {ranks} ranks need one with {{ranks}} in it, such as `mpirun -np {{ranks}}`"
        )


def _scripts(
    loaded: LoadedProgram, model: SpparksSection
) -> list[tuple[dict[str, Label], Spparks]]:
    """Reads the script with each combination of the variables' values."""
    if (count := prod(map(len, model.variables.values()))) > limits.MODEL_VARIANTS:
        raise KmcEprError(
            f"model.variables: {count:,} combinations are past the limit of "
            f"{limits.MODEL_VARIANTS:,}; split the study"
        )
    swept = {name: texts for name, texts in model.variables.items() if name in loaded.listed}
    labels = {name: dict(zip(texts, _labels(texts), strict=True)) for name, texts in swept.items()}
    found, sweep = [], loaded.study.sweep
    ranks = sweep.ranks if "ranks" in sweep.model_fields_set else None
    for texts in product(*model.variables.values()):
        variables = dict(zip(model.variables, texts, strict=True))
        program = Spparks(model, variables, loaded.study.run, ranks, loaded.locate)
        found.append(({f"variables.{n}": labels[n][variables[n]] for n in swept}, program))
    if any((p.original, p.box_share) != (program.original, program.box_share) for _, p in found):
        raise KmcEprError(
            "model.variables: they change the box or the run's length, which this study reduces; "
            "give each value a study of its own"
        )
    for name in program.unused_variables:
        log.warning("model.variables: %s does not use %s", model.script, name)
    return found


def _on_scripts_ranks(loaded: LoadedProgram, scripts: list[Spparks]) -> LoadedProgram:
    """`processors` sets the ranks, unless the study does."""
    study, ranks = loaded.study, {count for script in scripts for count in script.ranks}
    sweep = study.sweep.model_copy(update={"ranks": sorted(ranks)})
    return replace(loaded, study=study.model_copy(update={"sweep": sweep}))


def _plan_program(loaded: LoadedProgram) -> ProgramPlan:
    model, sweep, run = loaded.study.model, loaded.study.sweep, loaded.study.run
    if loaded.study.report.script:
        raise KmcEprError("report.script: it describes a study by our own simulator; leave it out")
    programs: Sequence[tuple[dict[str, Label], Program]]
    if isinstance(model, SpparksSection):
        programs = scripts = _scripts(loaded, model)
        loaded = _on_scripts_ranks(loaded, [script for _, script in scripts])
        sweep = loaded.study.sweep
        if not scripts[0][1].stands_for:
            check_launcher(model.launcher, max(sweep.ranks), "model.launcher")
    elif run.sample_every or run.time:
        key = "time" if run.time else "sample_every"
        raise KmcEprError(f"run.{key}: the command itself decides when it prints, and when it ends")
    else:
        key, _ = step_axis(sweep.dt, sweep.nstop)
        programs = [({}, AnyCode(model, key, sweep.ranks, loaded.locate))]
    if (unwatched := programs[0][1].unwatched) and not model.files:
        raise KmcEprError(
            f"model.files: list the code in it, since {unwatched} cannot be watched otherwise; "
            "after a change to that, old runs would stay in use"
        )
    return ProgramPlan.of(loaded, programs)


def plan_study(
    source: Mapping[str, Any] | str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
) -> Plan:
    settings, inline, file = read_settings(source, overrides, force)
    if not (kind := program_kind(settings)):
        return plan_lattice(lattice_study(settings, inline, file))
    study = validated(STUDIES[kind], settings)
    variables = settings["model"].get("variables") or {}
    listed = frozenset(name for name, value in variables.items() if is_list(value))
    return _plan_program(LoadedProgram(**vars(file), study=study, listed=listed))
