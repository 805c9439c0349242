"""Calls a model's rate functions on every neighbourhood, once, to fill its tables."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement, product
from math import comb, inf
from types import SimpleNamespace

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.models.definition import Detail, Move, NeedsMoreDetail, Site
from kmc_epr.models.loading import ModelFile, describe_failure
from kmc_epr.models.tables import Channels, RateTables

Parameters = tuple[tuple[str, float | None], ...]


@dataclass(frozen=True)
class _Placement:
    """A move laid on a site (axis −1), or on a bond with its origin at one end."""

    move: Move
    axis: int
    origin: int

    def by_end(self, states: tuple[str, ...]) -> tuple[str, str]:
        """(origin, target) reordered as (anchor, partner)."""
        return (states[-1], states[0]) if self.origin else (states[0], states[-1])


@dataclass(frozen=True)
class _Coding:
    """Numbers the neighbourhoods of a site or a bond, as far as the rates tell them apart."""

    states: tuple[str, ...]
    coordination: int
    ends: int
    detail: Detail

    @property
    def free(self) -> int:
        """The neighbours of one end that are not the other end."""
        return self.coordination - (self.ends - 1)

    @property
    def codes_per_end(self) -> int:
        q = len(self.states)
        return (1, (self.free + 1) ** (q - 1), q**self.free)[self.detail]

    @property
    def block(self) -> int:
        return self.codes_per_end**self.ends

    @property
    def calls(self) -> int:
        q = len(self.states)
        return (1, comb(self.free + q - 1, q - 1), q**self.free)[self.detail] ** self.ends

    def weights(self, axis: int) -> Array:
        weights = np.zeros((2, self.coordination, limits.STATES), np.int32)
        for end in range(self.ends):
            directions = [
                d for d in range(self.coordination) if d != 2 * axis + 1 - end or axis < 0
            ]
            for (rank, direction), state in product(
                enumerate(directions), range(1, len(self.states))
            ):
                weight = (0, (self.free + 1) ** (state - 1), state * len(self.states) ** rank)
                weights[end, direction, state] = weight[self.detail] * self.codes_per_end**end
        return weights

    def sites(self, placement: _Placement, end: int) -> Iterator[tuple[int, Site]]:
        """Each distinct neighbourhood of one end, with its share of the table index."""
        before = placement.by_end(placement.move.before)
        after = placement.by_end(placement.move.after)
        weights = self.weights(placement.axis)[end].tolist()
        direction = (placement.axis, 1 - 2 * end) if self.ends == 2 else None
        states = range(len(self.states))
        choices: list[Iterable[tuple[int, ...]]] = [
            [(0,) * self.free],
            combinations_with_replacement(states, self.free),
            product(states, repeat=self.free),
        ]
        for others in choices[self.detail]:
            around = list(others)
            if direction:
                around.insert(2 * placement.axis + 1 - end, self.states.index(before[1 - end]))
            code = sum(weights[d][state] for d, state in enumerate(around))
            names = tuple(self.states[state] for state in around)
            yield code, Site(before[end], after[end], direction, names, self.states, self.detail)


def _rate(model: ModelFile, move: Move, sites: list[Site], parameters: SimpleNamespace) -> float:
    try:
        rate = move.rate(*sites, parameters)
        if not hasattr(rate, "__float__"):
            problem = f"{model.path}: the rate is {rate!r}; return a number"
        elif not 0 <= float(rate) < inf:
            problem = f"{model.path}: the rate is {float(rate):g}; it must be finite and at least 0"
        else:
            return float(rate)
    except (Exception, SystemExit) as error:
        problem = describe_failure(error, model.path)
    values = ", ".join(f"{name} = {value}" for name, value in vars(parameters).items())
    raise KmcEprError(
        f"{problem}\n  in move {move}\n  at {' next to '.join(map(str, sites))}"
        + (f"\n  with {values}" if values else "")
    )


def _check_size(model: ModelFile, coding: _Coding, placements: list[_Placement]) -> None:
    entries, calls = coding.block * len(placements), coding.calls * len(placements)
    if entries > limits.TABLE_ENTRIES or calls > limits.RATE_CALLS:
        raise KmcEprError(
            f"{model.path}: move {placements[0].move} and its kind, with {len(coding.states)} "
            f"states on {coding.free * coding.ends} neighbours, need {entries:,} table entries "
            f"and {calls:,} rate calls; the limits are {limits.TABLE_ENTRIES:,} and "
            f"{limits.RATE_CALLS:,}. Use fewer states, or count() in place of neighbour()."
        )


def _fill_block(
    model: ModelFile, coding: _Coding, placement: _Placement, parameters: SimpleNamespace
) -> Array:
    """One placement's rates; NaN marks the codes that no neighbourhood has."""
    block = np.full(coding.block, np.nan)
    for ends in product(*(coding.sites(placement, end) for end in range(coding.ends))):
        sites = [site for _, site in ends][:: -1 if placement.origin else 1]
        block[sum(code for code, _ in ends)] = _rate(model, placement.move, sites, parameters)
    return block


def _fill_blocks(
    model: ModelFile, ends: int, dimension: int, parameters: SimpleNamespace
) -> tuple[_Coding, list[tuple[_Placement, Array]]]:
    """The blocks of all moves with this many sites, in the coarsest coding that serves them."""
    spots = list(product(range(dimension), (0, 1))) if ends == 2 else [(-1, 0)]
    placements = [
        _Placement(move, *spot)
        for move in model.moves
        if len(move.before) == ends
        for spot in spots
    ]
    detail = Detail.NOTHING
    while True:
        coding = _Coding(model.states, 2 * dimension, ends, detail)
        _check_size(model, coding, placements)
        try:
            return coding, [(p, _fill_block(model, coding, p, parameters)) for p in placements]
        except NeedsMoreDetail:
            detail = Detail(detail + 1)


@lru_cache(maxsize=16)
def tabulate(
    model: ModelFile, parameters: Parameters, dimension: int, hop_owner: str = "origin"
) -> RateTables:
    values = SimpleNamespace(**dict(parameters))
    site_coding, site_blocks = _fill_blocks(model, 1, dimension, values)
    pair_coding, pair_blocks = _fill_blocks(model, 2, dimension, values)
    live = [(p, block) for p, block in site_blocks + pair_blocks if np.nanmax(block) > 0]
    if not live:
        raise KmcEprError(f"{model.path}: every rate is 0 with {dict(parameters)}; nothing moves")

    # The n-th move that fits the same states on the same axis goes to that axis's n-th channel.
    taken: Counter[tuple[int, tuple[str, str]]] = Counter()
    homes = []
    for placement, _ in live:
        key = (placement.axis, placement.by_end(placement.move.before))
        homes.append((placement.axis, taken[key]))
        taken[key] += 1
    channel_of = {home: index for index, home in enumerate(sorted(set(homes)))}
    axes = [axis for axis, _ in channel_of]
    if len(axes) > limits.CHANNELS:
        raise KmcEprError(
            f"{model.path}: {len(axes)} moves can compete at one site, past the limit of "
            f"{limits.CHANNELS}; merge those with the same states before and after"
        )

    base = np.zeros((len(axes), limits.STATES, limits.STATES), np.int32)
    change = np.zeros((*base.shape, 2), np.uint8)
    origin = np.zeros(base.shape, np.uint8)
    offset = zero_block = max(site_coding.block, pair_coding.block)
    for (placement, block), home in zip(live, homes, strict=True):
        a, b = map(model.states.index, placement.by_end(placement.move.before))
        new_a, new_b = map(model.states.index, placement.by_end(placement.move.after))
        entry = (channel_of[home], a, b)
        base[entry], origin[entry], change[entry] = offset, placement.origin, (a ^ new_a, b ^ new_b)
        offset += len(block)

    channels = Channels(
        axis=np.array(axes),
        base=base,
        change=change,
        origin=origin,
        weights=np.array([(pair_coding if a >= 0 else site_coding).weights(a) for a in axes]),
        rates=np.nan_to_num(np.concatenate([np.zeros(zero_block), *(b for _, b in live)])),
        bond_owned=hop_owner == "bond",
    )
    unconstrained = all(np.nanmin(block) > 0 for _, block in live)
    complete = len(live) == len(site_blocks + pair_blocks)
    return RateTables(model.states, channels, site_coding.block, unconstrained, complete)
