"""The combinations of a study's model parameters, less those that the snapshots rule out."""

from dataclasses import replace

from kmc_epr.formats.evidence import Evidence, Topic
from kmc_epr.formats.reading import Snapshot
from kmc_epr.formats.script.applications import KINDS
from kmc_epr.formats.spparks import ENERGY, PROPENSITY
from kmc_epr.snapshots.hypothesis import Hypothesis
from kmc_epr.snapshots.trial import Trial
from kmc_epr.study.plan import Plan
from kmc_epr.study.variants import Label, Variant, variants_of


def label(variant: Variant) -> str:
    return ", ".join(f"{name}: {value}" for name, value in variant.coordinates.items())


class Variants:
    def __init__(self, plan: Plan) -> None:
        self.fitting = variants_of(plan.loaded, plan.model)
        self.ruled_out: list[tuple[Variant, str]] = []  # and why
        self.kind, self.model = plan.loaded.study.model.kind, plan.model
        self.has_energy = self.kind in KINDS.values()  # one that SPPARKS defines
        self.burn_in = plan.loaded.study.run.burn_in or 0
        self.lattice = plan.points[0].point.lattice
        self.hypotheses = {
            parameters: Hypothesis(
                PROPENSITY, self.kind, self.model, dict(parameters), self.lattice
            )
            for parameters in (variant.parameters for variant in self.fitting)
        }

    def rule_out(self, variant: Variant, topic: Topic, problem: str, evidence: Evidence) -> None:
        """Once the last is ruled out, the study itself is contradicted."""
        self.fitting.remove(variant)
        self.ruled_out.append((variant, problem))
        if not self.fitting:
            others = f". That is with {label(variant)}; the study's other values are ruled out too"
            evidence.contradict(topic, problem + (others if len(self.ruled_out) > 1 else ""))

    def fits(self, coordinates: dict[str, Label]) -> bool:
        return any(variant.coordinates.items() <= coordinates.items() for variant in self.fitting)


class ColumnChecks:
    """Tries each variant that still fits on one file's `energy` and `propensity`."""

    def __init__(self, variants: Variants) -> None:
        self._variants, hypotheses = variants, variants.hypotheses
        any_one = next(iter(hypotheses.values()))  # no parameter changes the energy
        self._energy = Trial(replace(any_one, column=ENERGY))
        self._propensity = {v.parameters: Trial(hypotheses[v.parameters]) for v in variants.fitting}

    def check(self, snapshot: Snapshot) -> None:
        if self._variants.has_energy:
            self._energy.judge(snapshot)
        # A run may be brought to its temperature in the burn-in.
        if snapshot.time is None or snapshot.time >= self._variants.burn_in:
            for trial in self._propensity.values():
                trial.judge(snapshot)

    @property
    def have_failed(self) -> bool:
        return bool(self._energy.faults) or all(trial.faults for trial in self._propensity.values())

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
