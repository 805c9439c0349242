"""Which figures a study gets. Imports no plotting library, since planning reads it."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import yaml

from kmc_epr.base.bundled_files import WORKFLOW
from kmc_epr.lattice.schemes import SERIAL
from kmc_epr.methods.observables import ALL, ENERGY, EXPONENT, RADIUS, observables_named
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import METHODS, comparing, solvers, with_role
from kmc_epr.models.loading import has_empty_state
from kmc_epr.study.lattice_plan import LatticePlan
from kmc_epr.study.plan import Plan

FORMATS = ("pdf", "png")
PAPERS_THREE = ("epr_points", "epr_comparison", "rer_comparison")
COMPARISONS = ("course", "bias_by_step", "bias_profile", "sizes", "lattices")
MOST_OF_ALL, MOST_COMPARED = 4, 12  # observables: with those that `all` adds, and at most


class Figure(NamedTuple):
    name: str
    kind: str  # which drawing
    subject: str = ""  # the axis, decomposition or observable that it shows
    is_published: bool = False

    @property
    def caption(self) -> str:
        captions = yaml.safe_load((WORKFLOW / "report" / "captions.yaml").read_bytes())
        return captions["published" if self.is_published else self.kind]


def _papers_three(methods: list[str]) -> list[str]:
    """Those of the paper's figures whose quantity one of the methods gives."""
    given = {quantity.name for method in methods for quantity in METHODS[method].quantities()}
    return [kind for kind in PAPERS_THREE if kind.split("_")[0] in given]


class Contents(NamedTuple):
    """What of a study decides its figures."""

    methods: list[str]
    axes: Mapping[str, Sequence[object]]
    states: Sequence[str]  # their names, if they have any
    observables: Sequence[str]
    judged: Sequence[str]  # by the verdict on the bias, which may be ALL
    is_transient: bool
    has_chains: bool
    has_sizes: bool = False  # islands or grains are counted by size
    has_frames: bool = False
    names_are_ours: bool = True  # those of the observables


def _safe_ending(name: str, number: int) -> str:
    """A column may have any name, and two may differ only in case or in signs."""
    return f"_{number + 1}_{re.sub(r'[^A-Za-z0-9]+', '', name)[:40]}".removesuffix("_")


def _comparisons(study: Contents, is_split: bool) -> list[Figure]:
    """The figures that compare the verdict's observables, and any grains, with the reference."""
    most = min(max(MOST_OF_ALL, len(set(study.judged) - {ALL})), MOST_COMPARED)
    has_bias = is_split and comparing(study.methods)
    # Without a reference, the rates of the moves that ALL would add are not counted.
    judged = [name for name in study.judged if has_bias or name != ALL] or study.judged
    first, *others = observables_named(judged, study.observables)[:most]
    if study.names_are_ours and "grain_size" in study.observables:
        others += [ENERGY, "grain_size"]
    observables = {"": first}
    for name in dict.fromkeys(name for name in others if name != first):
        ending = f"_{name}" if study.names_are_ours else _safe_ending(name, len(observables))
        observables[ending] = name
    kinds = (["course"] if study.is_transient else []) + (["bias_by_step"] if has_bias else [])
    figures = [
        Figure(kind + ending, kind, name)
        for ending, name in observables.items()
        for kind in kinds
        if (kind, name) != ("course", EXPONENT)  # a fit has one value
    ]
    if has_bias and "decomposition" in study.axes:
        figures.append(Figure("bias_profile", "bias_profile"))
    if has_bias and study.has_sizes:
        figures.append(Figure("sizes", "sizes"))
    if is_split and study.has_frames:
        figures.append(Figure("lattices", "lattices"))
    return figures


def figures_of(study: Contents) -> list[Figure]:
    is_split = list(study.axes.get("scheme", ())) != [SERIAL.name]
    methods = study.methods if is_split else []
    leading, true, published = (
        [name for name in with_role(role) if name in methods]
        for role in (Role.LEADING_TERM, Role.TRUE_RATE, Role.AS_PUBLISHED)
    )
    figures = [Figure(kind, kind) for kind in _papers_three(leading + true)]
    if study.is_transient:
        figures = [figure for figure in figures if figure.kind == "rer_comparison"]
    elif leading and true:
        figures.append(Figure("finite_dt", "finite_dt"))
    for axis, values in list(study.axes.items())[:-1]:  # the last is the step
        if len(values) > 1 and axis not in ("decomposition", "scheme"):
            if leading or true:
                figures.append(Figure(f"rates_{axis}", "rates", axis))
            if leading:
                figures.append(Figure(f"coefficients_{axis}", "coefficients", axis))
    if study.has_chains:
        figures = _comparisons(study, is_split) + figures
        if not study.is_transient:
            name = "coverage" if has_empty_state(study.states) else "history"
            figures.append(Figure(name, "history"))
        if study.states:
            figures.append(Figure("profile", "profile"))
    for name in map(str, study.axes.get("decomposition", ())):
        figures.append(Figure(f"decomposition_{name}", "decomposition", name))
    for method in published:
        figures += [Figure(f"{k}_{method}", k, is_published=True) for k in _papers_three([method])]
    return figures


def planned_figures(plan: Plan) -> list[Figure]:
    """A program gets none: its columns are not known before it runs, so only its summary tells."""
    if not isinstance(plan, LatticePlan):
        return []
    study = plan.loaded.study
    contents = Contents(
        study.methods,
        plan.axes,
        plan.model.states,
        plan.observables,
        plan.judged_observables(),
        study.run.is_transient,
        has_chains=not study.methods or len(solvers(study.methods)) < len(study.methods),
        has_sizes=plan.extras.islands or RADIUS in plan.observables,
        has_frames=bool(plan.extras.keep_frames),
    )
    return figures_of(contents)
