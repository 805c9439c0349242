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
from kmc_epr.programs.command import AnyCode
from kmc_epr.programs.plan import LoadedProgram, ProgramPlan
from kmc_epr.programs.program import Program
from kmc_epr.programs.schema import STUDIES, SpparksSection
from kmc_epr.programs.spparks import Spparks
from kmc_epr.study.loading import lattice_study, program_kind, read_settings, validated
from kmc_epr.study.names import Label
from kmc_epr.study.plan import Plan, check_current_step, one_step_key, plan_study
from kmc_epr.study.values import is_list

log = logging.getLogger(__name__)

AnyPlan = Plan | ProgramPlan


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
    found = []
    for texts in product(*model.variables.values()):
        variables = dict(zip(model.variables, texts, strict=True))
        program = Spparks(model, variables, loaded.study.run.sample_every, loaded.locate)
        found.append(({f"variables.{n}": labels[n][variables[n]] for n in swept}, program))
    for name in program.unused_variables:
        log.warning("model.variables: %s does not use %s", model.script, name)
    return found


def _on_scripts_ranks(loaded: LoadedProgram, scripts: list[Spparks]) -> LoadedProgram:
    """`processors` sets the ranks, unless the study does."""
    study, ranks = loaded.study, {script.stepping.ranks for script in scripts}
    if "ranks" in study.sweep.model_fields_set:
        return loaded
    sweep = study.sweep.model_copy(update={"ranks": sorted(ranks)})
    return replace(loaded, study=study.model_copy(update={"sweep": sweep}))


def _plan_program(loaded: LoadedProgram) -> ProgramPlan:
    model, sweep, run = loaded.study.model, loaded.study.sweep, loaded.study.run
    key, steps = one_step_key(sweep.dt, sweep.nstop)
    check_current_step(loaded.study.report, key, steps)
    if run.max_chains and run.max_chains < run.chains:
        raise KmcEprError(f"run.max_chains: it is below run.chains, which is {run.chains}")
    if loaded.study.report.script:
        raise KmcEprError("report.script: it describes a study by our own simulator; leave it out")
    programs: Sequence[tuple[dict[str, Label], Program]]
    if isinstance(model, SpparksSection):
        programs = scripts = _scripts(loaded, model)
        loaded = _on_scripts_ranks(loaded, [script for _, script in scripts])
        sweep = loaded.study.sweep
        check_launcher(model.launcher, max(sweep.ranks), "model.launcher")
    elif run.sample_every:
        raise KmcEprError("run.sample_every: the command itself decides when it prints")
    else:
        programs = [({}, AnyCode(model, key, sweep.ranks, loaded.locate))]
    if (unwatched := programs[0][1].unwatched) and not model.files:
        raise KmcEprError(
            f"model.files: list the code in it, since {unwatched} cannot be watched otherwise; "
            "after a change to that, old runs would stay in use"
        )
    if (count := len(programs) * len(sweep.ranks) * len(steps) * len(sweep.seed)) > limits.JOBS:
        raise KmcEprError(
            f"sweep: {count:,} jobs are past the limit of {limits.JOBS:,}; split the study"
        )
    return ProgramPlan(loaded, programs, key, steps)


def plan_any(
    source: Mapping[str, Any] | str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
) -> AnyPlan:
    settings, inline, file = read_settings(source, overrides, force)
    if not (kind := program_kind(settings)):
        return plan_study(lattice_study(settings, inline, file))
    study = validated(STUDIES[kind], settings)
    variables = settings["model"].get("variables") or {}
    listed = frozenset(name for name, value in variables.items() if is_list(value))
    return _plan_program(LoadedProgram(**vars(file), study=study, listed=listed))
