"""The chains of all seeds of a point, or of its serial reference, pooled and summarised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.independent import bounds_between
from kmc_epr.estimates.statistics import estimate_mean
from kmc_epr.geometry.partition import Partition
from kmc_epr.methods.observables import PROFILES, edge_values
from kmc_epr.methods.protocol import name_in_view
from kmc_epr.results.layout import STEPS_TAKEN
from kmc_epr.results.request import PointRequest, SummaryRequest
from kmc_epr.results.rows import automatic_burn_in
from kmc_epr.study.timing import SAME_TIME, merged_times

Arrays = dict[str, Array]

FEWEST_STEPS = 10


def pooled(seeds: list[Arrays]) -> Arrays:
    """`seeds` holds each job's arrays, and is used up. Coordinates have no axis for the chains."""
    coordinates = {name: values for name, values in seeds[0].items() if values.ndim == 1}
    traces = [name for name in seeds[0] if name not in coordinates]
    return coordinates | {
        name: np.concatenate([seed.pop(name) for seed in seeds]) for name in traces
    }


@dataclass(frozen=True)
class Pool:
    """Chains as one point sees them: across its own cells, and in a transient at its own times."""

    time: Array
    position: Array
    draws: Arrays  # by trace, as [chain, sample, ...]
    skip: int  # the samples of the burn-in
    is_transient: bool

    @classmethod
    def of(
        cls,
        arrays: Arrays,
        request: SummaryRequest,
        point: PointRequest,
        partition: Partition,
        view: int = 0,
    ) -> "Pool":
        time = arrays["time"]
        own: Array | slice = slice(None)
        if point.times:
            own = np.searchsorted(time, merged_times(point.times) * (1 - SAME_TIME))
        draws = {name: values[:, own] for name, values in arrays.items() if values.ndim == 2}
        profiles = {
            name: arrays[name_in_view(name, view)][:, own] for name in PROFILES if name in arrays
        }
        if any(name in draws for name in request.moves):  # they belong to the same wider set
            draws |= edge_values(profiles, partition)
        skip = 0
        if request.burn_in is not None:
            skip = min(int(np.searchsorted(time, request.burn_in * (1 - 1e-12))), len(time) - 1)
        elif not request.is_transient:
            starts = request.starts * (len(draws[request.history]) // len(request.starts))
            skip = max(automatic_burn_in(draws, point.samplers, starts), 1)
        position = arrays[name_in_view("position", view)]
        return cls(time[own], position, draws | profiles, skip, request.is_transient)

    @property
    def chain_count(self) -> int:
        return len(next(iter(self.draws.values())))

    @cached_property
    def profiles(self) -> Arrays:
        """Each one that was sampled, as [(value, low, high), bin]."""
        found = {}
        for name in (own for own in PROFILES if own in self.draws):
            if self.is_transient:
                found[name] = bounds_between(self.draws[name][:, -1])
                continue
            bins = np.moveaxis(self.draws[name][:, self.skip :], 2, 0)
            means = [estimate_mean(series.astype(float), diagnose=False) for series in bins]
            found[name] = np.array([(own.value, own.ci_low, own.ci_high) for own in means]).T
        return found

    def mean_step(self) -> float:
        """Under SPPARKS's rule: the time after the burn-in, over the steps that it took."""
        taken = self.draws[STEPS_TAKEN].mean(axis=0)
        first = self.skip if taken[-1] - taken[self.skip] >= FEWEST_STEPS else 0
        return float((self.time[-1] - self.time[first]) / (taken[-1] - taken[first]))
