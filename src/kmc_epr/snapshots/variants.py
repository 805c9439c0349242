"""The combinations of a study's model parameters, less those that the snapshots rule out."""

from kmc_epr.formats.evidence import Evidence, Topic
from kmc_epr.formats.listing import ENERGY, PROPENSITY
from kmc_epr.formats.reading import Snapshot
from kmc_epr.snapshots.hypothesis import KINDS_WITH_ENERGY, Hypothesis
from kmc_epr.snapshots.trial import Trial
from kmc_epr.study.plan import Plan
from kmc_epr.study.planned_point import PlannedPoint
from kmc_epr.study.variants import Variant, variants_of


def label(variant: Variant) -> str:
    return ", ".join(f"{name}: {value}" for name, value in variant.coordinates.items())


class Variants:
    def __init__(self, plan: Plan) -> None:
        self.every = variants_of(plan.loaded, plan.model)
        self.fitting = list(self.every)
        self.ruled_out: list[tuple[Variant, str]] = []  # and why
        self.kind, self.model = plan.loaded.study.model.kind, plan.model
        self.burn_in = plan.loaded.study.run.burn_in
        self.lattice = plan.points[0].point.lattice
        self.hypotheses = {
            own.parameters: Hypothesis(self.kind, self.model, own.parameters, self.lattice)
            for own in self.every
        }

    def rule_out(self, variant: Variant, topic: Topic, problem: str, evidence: Evidence) -> None:
        """With the last of them, the study itself is contradicted."""
        self.fitting.remove(variant)
        self.ruled_out.append((variant, problem))
        if not self.fitting:
            others = f". That is with {label(variant)}; the study's other values are ruled out too"
            evidence.contradict(topic, problem + (others if len(self.every) > 1 else ""))

    def fits(self, planned: PlannedPoint) -> bool:
        return any(own.coordinates.items() <= planned.coordinates.items() for own in self.fitting)


class ColumnChecks:
    """Tries each variant that still fits on one file's `energy` and `propensity`."""

    def __init__(self, variants: Variants) -> None:
        self._variants = variants
        any_one = next(iter(variants.hypotheses.values()))  # no parameter changes the energy
        self._energy = Trial(any_one, ENERGY)
        self._propensity = {
            own.parameters: Trial(variants.hypotheses[own.parameters], PROPENSITY)
            for own in variants.fitting
        }

    def check(self, snapshot: Snapshot) -> None:
        if ENERGY in snapshot.derived and self._variants.kind in KINDS_WITH_ENERGY:
            self._energy.judge(snapshot)
        # A run may be brought to its temperature in the burn-in.
        is_kept = snapshot.time is None or snapshot.time >= (self._variants.burn_in or 0)
        if PROPENSITY in snapshot.derived and is_kept:
            for trial in self._propensity.values():
                trial.judge(snapshot)

    @property
    def have_failed(self) -> bool:
        return bool(self._energy.faults) or all(own.faults for own in self._propensity.values())

    def conclude(self, name: str, evidence: Evidence) -> None:
        variants = self._variants
        if self._energy.faults:
            evidence.contradict(Topic.NEIGHBOURS, self._energy.problem(with_hint=True))
        for variant in list(variants.fitting):
            if (trial := self._propensity[variant.parameters]).faults:
                problem = trial.problem(with_hint=len(variants.fitting) == 1)
                variants.rule_out(variant, Topic.RATES, problem, evidence)
        for trial in (self._energy, *self._propensity.values()):
            if not trial.faults:
                trial.conclude(name, evidence)
