"""What is measured on every chain, whatever the study's methods."""

from kmc_epr.methods.protocol import Effort, Observer, Quantity, Sampler, Task, Trace
from kmc_epr.splitting.system import System


class Observables(Sampler):
    name = "simulation"
    decides_burn_in = ("coverage", "unlike_neighbours")

    def quantities(self, states: tuple[str, ...]) -> list[Quantity]:
        found = [Quantity(name, name) for name in ("coverage", "unlike_neighbours", "correlation")]
        if len(states) > 2:
            found += [Quantity(f"fraction_{s}", f"fraction_{n}") for n, s in enumerate(states)]
        return found

    def traces(self, system: System) -> list[Trace]:
        return [*super().traces(system), Trace("profile", is_profile=True)]

    def cost(self, task: Task) -> Effort:
        lattice = task.system.lattice
        per_sample = lattice.sites * 0.5e-9 if lattice.is_uniform else lattice.bonds * 2e-9
        return Effort(task.samples * per_sample)

    def observer(self, system: System) -> Observer:
        from kmc_epr.methods.observables.counting import Counter

        return Counter(system)


OBSERVABLES = Observables()
