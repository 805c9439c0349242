"""Calls rate functions on every neighbourhood that they tell apart, once, to fill their blocks."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import inf, prod
from types import SimpleNamespace

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.geometry.unit_cell import MISSING, direction_of
from kmc_epr.models.coding import Coding
from kmc_epr.models.definition import Move
from kmc_epr.models.lookups import compares_identities
from kmc_epr.models.model_file import ModelFile, describe_failure
from kmc_epr.models.site import Dependence, ReadsMore, Site
from kmc_epr.models.state_names import Watch
from kmc_epr.rates.tables import ON_SITE


class TooLarge(KmcEprError):
    pass


@dataclass(frozen=True)
class Placement:
    """A move laid on a site, or on a bond axis with its origin at one end."""

    move: Move
    axis: int
    origin: int  # 0 for the anchor, 1 for the partner

    def by_end(self, states: tuple[str, ...]) -> tuple[str, str]:
        """(origin, target) reordered as (anchor, partner)."""
        return (states[-1], states[0]) if self.origin else (states[0], states[-1])


@dataclass(frozen=True, eq=False)
class Layout:
    """The codings that some placements share: the anchor's, and on a bond the partner's too."""

    axis: int
    codings: tuple[Coding, ...]

    @property
    def size(self) -> int:
        return prod(coding.size for coding in self.codings)

    def place_value(self, end: int) -> int:
        return self.codings[0].size if end else 1

    @cached_property
    def variants(self) -> list[tuple[int, ...]]:
        """The variants that the ends have together, somewhere on the lattice."""
        lattice = self.codings[0].lattice
        kinds = lattice.site_kinds()
        ends = kinds[:, None]
        if self.axis != ON_SITE:
            partners = lattice.neighbour_table()[:, direction_of(self.axis, forwards=True)]
            ends = np.stack([kinds, kinds[partners]], axis=1)[partners != MISSING]
        return sorted(
            {
                tuple(c.variant_of[kind] for c, kind in zip(self.codings, row, strict=True))
                for row in ends.tolist()
            }
        )

    @property
    def calls(self) -> int:
        return sum(
            prod(c.neighbourhood_count(v) for c, v in zip(self.codings, variants, strict=True))
            for variants in self.variants
        )


@dataclass(frozen=True, eq=False)
class Block:
    placement: Placement
    layout: Layout
    rates: Array  # NaN marks the codes that no neighbourhood has


def _rate(
    model: ModelFile, move: Move, sites: list[Site], parameters: SimpleNamespace, watch: Watch
) -> float:
    try:
        try:
            rate = move.rate(*sites, parameters)
        finally:
            if watch.stopped_by:  # even if the function caught it
                raise watch.stopped_by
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


def _sites(
    layout: Layout, placement: Placement, watch: Watch, end: int, variant: int
) -> list[tuple[int, Site]]:
    """Each distinct neighbourhood of one end, with its share of the index into the block."""
    coding, move = layout.codings[end], placement.move
    before, after = placement.by_end(move.before), placement.by_end(move.after)
    other_end = {} if coding.towards is None else {coding.towards: before[1 - end]}
    fixed = (coding.towards, end, coding.reading, watch, coding.lattice.unit_cell)
    state, becomes = watch.names[before[end]], watch.names[after[end]]
    return [
        (code * layout.place_value(end), Site(state, becomes, around | other_end, *fixed))
        for code, around in coding.neighbourhoods(variant)
    ]


def _fill(
    model: ModelFile,
    layout: Layout,
    placement: Placement,
    parameters: SimpleNamespace,
    watch: Watch,
) -> Block:
    rates = np.full(layout.size, np.nan)
    for variants in layout.variants:
        by_end = (_sites(layout, placement, watch, *end) for end in enumerate(variants))
        for ends in product(*by_end):
            sites = [site for _, site in ends]
            if placement.origin:
                sites.reverse()
            rate = _rate(model, placement.move, sites, parameters, watch)
            rates[sum(code for code, _ in ends)] = rate
    return Block(placement, layout, rates)


def _check_names(
    model: ModelFile, layout: Layout, placement: Placement, parameters: SimpleNamespace
) -> None:
    """Calls a rate function only to find a misspelt state."""
    watch = Watch(model.states, checks_names=True)
    try:
        _fill(model, layout, placement, parameters, watch)
    except (KmcEprError, ReadsMore):
        if isinstance(watch.stopped_by, KmcEprError):
            raise


def _check_size(model: ModelFile, layout: Layout, move: Move, rivals: int) -> None:
    entries, calls = layout.size * rivals, layout.calls * rivals
    if entries > limits.TABLE_ENTRIES or calls > limits.RATE_CALLS:
        raise TooLarge(
            f"{model.path}: on {layout.codings[0].lattice.unit_cell.name}, move {move} and its "
            f"like need {entries:,} table entries and {calls:,} rate calls or more; the limits "
            f"are {limits.TABLE_ENTRIES:,} and {limits.RATE_CALLS:,}. Count fewer states, read "
            "fewer single neighbours, or use a lattice with fewer neighbours."
        )


def fill_blocks(
    model: ModelFile,
    lattice: Lattice,
    placements: list[Placement],
    rivals: int,
    parameters: SimpleNamespace,
) -> list[Block]:
    """The blocks of placements on one axis, in the coarsest layout that serves them all.

    Each block may take the share 1 / `rivals` of the limits; TooLarge is raised past that.
    """
    axis = placements[0].axis
    towards = [None] if axis == ON_SITE else [direction_of(axis, ahead) for ahead in (True, False)]
    codings = [Coding(model.states, lattice, direction, Dependence()) for direction in towards]
    # `site.state is FULL` holds for the model's own string alone, so such a file's rates come
    # from those.
    needs_plain_strings = compares_identities(model)
    while True:
        watch = Watch(model.states, checks_names=not needs_plain_strings)
        layout = Layout(axis, tuple(codings))
        _check_size(model, layout, placements[0].move, rivals)
        try:
            blocks = [_fill(model, layout, laid, parameters, watch) for laid in placements]
            break
        except ReadsMore as more:
            codings[more.end] = replace(codings[more.end], reading=more.reading)
    if needs_plain_strings:
        for placement in placements:
            _check_names(model, layout, placement, parameters)
    return blocks
