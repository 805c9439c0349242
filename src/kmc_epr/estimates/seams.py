"""Measures the marks that sectors leave on a lattice; see docs/seams.md.

The unsplit process cannot tell where the cuts are, so its profile across them is flat. A plane's
*excess* is a share there over that in the middle half of the sectors, less 1. The lattice is tiled
by *patches*, each of which reaches from the middle of a sector across a cut to that of the next.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from kmc_epr.base.arrays import Array

NEAR = 3  # planes on either side of a cut that are judged
NARROWEST = 4  # unit cells in a sector that has a middle
WIDEST_PATCH, MOST_PATCHES = 64, 64  # unit cells along a cut; and on one cut
LEAST_CONTRAST = 0.1  # by which neighbours must be more alike than far sites, to show a side


class Axis(NamedTuple):
    period: int  # the layers in a unit cell
    cuts: Array  # the first layer of each sector; none if the axis is not cut

    def width(self, layers: int) -> int:
        """That of the narrowest sector, in unit cells."""
        return int(np.diff([*self.cuts, layers]).min(initial=layers)) // self.period


def is_periodic(values: Array, axis: int, period: int) -> bool:
    """Whether the sites across the box's side are plainly as alike as neighbours are."""
    layers = np.moveaxis(values, axis, 0)
    cells = len(layers) // period
    if len(layers) % period or cells < NARROWEST:
        return False

    def unlike(one: int, other: int) -> float:
        return float(np.mean(layers[period * one] != layers[period * other]))

    ends = (0, cells - 2)
    near = np.mean([unlike(cell, cell + 1) for cell in ends])
    far = np.mean([unlike(cell, (cell + cells // 2) % cells) for cell in ends])
    return bool(near < (1 - LEAST_CONTRAST) * far and unlike(-1, 0) < (near + far) / 2)


def _patch_numbers(shape: Sequence[int], axes: Sequence[Axis], width: int) -> Array:
    """Numbers the places of a layer by their patch. That is a sector wide, within bounds."""
    numbers = np.zeros((), int)
    for side, axis in zip(shape, axes, strict=True):
        most = round(MOST_PATCHES ** (1 / len(axes)))
        count = np.clip(side // (axis.period * min(width, WIDEST_PATCH)), 1, most)
        numbers = np.add.outer(count * numbers, np.arange(side) * count // side)
    return np.atleast_1d(numbers)


def _counts(layers: Array, period: int, patches: Array, states: Sequence[int]) -> Array:
    """[layer, patch, what]: the sites, those unlike theirs one unit cell back, and each state's."""
    layers, size = layers.reshape(len(layers), *patches.shape), patches.max() + 1
    counts = np.empty((len(layers), size, 2 + len(states)))
    for index, strided in enumerate(layers):
        layer = np.ascontiguousarray(strided)
        of_states = ((layer == state) & (state > 0) for state in states)  # a run may lack one
        masks = (layer > 0, layer != layers[index - period], *of_states)
        counts[index] = np.transpose([np.bincount(patches[m], minlength=size) for m in masks])
    return counts


class Excess(NamedTuple):
    """As [measure, plane]. It is NaN where the middles hold nothing to compare with."""

    value: Array
    error: Array  # standard
    freedom: Array

    def half_width(self, tail: float = 0.025) -> Array:
        return special.stdtrit(self.freedom, 1 - tail) * self.error


def _jackknife(found: Array, expected: Array) -> Array:
    """The error of the ratio of the sums. It is infinite if one unit holds all that is expected."""
    left_out = (found.sum(axis=0) - found) / (expected.sum(axis=0) - expected)
    return np.nan_to_num(left_out.std(axis=0) * (len(found) - 1) ** 0.5, nan=np.inf, posinf=np.inf)


@dataclass
class Patches:
    """The measures are the unlike bonds, and then each state. Plane 0 is the cut."""

    found: Array  # [patch, measure, plane]
    expected: Array  # the same if the plane were like the middles, or 0 beyond the patch
    in_middle: Array  # [patch, plane]
    sites: Array  # [patch], in one plane
    cut: Array  # [patch]: a number for each cut; odd ones halve a subdomain

    @property
    def planes(self) -> Array:
        return np.arange(count := self.found.shape[-1]) - count // 2

    @classmethod
    def joined(cls, runs: Iterable[Sequence[Self]]) -> Self:
        """Each run has a part for each cut. What a script puts on a cut is there in every run."""
        parts = [
            replace(part, cut=part.cut + 2 * number)
            for number, of_runs in enumerate(zip(*runs, strict=True))
            for part in of_runs
        ]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @np.errstate(divide="ignore", invalid="ignore")
    def excess(self, kind: int | None = None) -> Excess:
        """At the subdomains' sides (0), at the cuts that halve them (1), or at both.

        The error is the largest of four, since each is blind to something: that between patches;
        that between whole cuts, of which one may hold an interface; the scatter at false cuts in
        the middles; and that of independent sites.
        """
        own = (self.cut % 2 == kind) | (kind is None)
        found, expected, cut = self.found[own], self.expected[own], self.cut[own]
        total, in_middle = expected.sum(axis=0), self.in_middle[own, None]
        starts = np.unique(cut, return_index=True)[1]
        by_cut = (np.add.reduceat(counts, starts) for counts in (found, expected))
        at_false_cuts = ((found - expected) * in_middle).sum(axis=0)
        dispersion = (at_false_cuts**2).sum(axis=-1) / (expected * in_middle).sum(axis=(0, 2))
        share = total[:, self.planes == 0].ravel() / self.sites[own].sum()
        errors = [
            _jackknife(found, expected),
            _jackknife(*by_cut),
            (np.maximum(dispersion, 1 - share)[:, None] / total) ** 0.5,
        ]
        value = np.where(total > 0, found.sum(axis=0) / total - 1, np.nan)
        return Excess(value, np.max(errors, axis=0), np.maximum((expected > 0).sum(axis=0) - 1, 1))

    def is_judged(self, kind: int) -> Array:
        """Tells the planes near a cut, unless they are in the middle of all its sectors."""
        own = self.cut % 2 == kind
        is_near = (self.expected[own].any(axis=1) & ~self.in_middle[own]).any(axis=0)
        return is_near & (abs(self.planes) <= NEAR)


def patches_across(
    values: Array, axes: Sequence[Axis], axis: int, states: Sequence[int], is_open: bool, reach: int
) -> Iterator[Patches]:
    """Yields those of each cut of an axis, with the planes from -reach to reach - 1."""
    layers, (period, cuts) = np.moveaxis(values, axis, 0), axes[axis]
    others = [own for number, own in enumerate(axes) if number != axis]
    numbers = _patch_numbers(layers.shape[1:], others, axes[axis].width(len(layers)))
    counts, planes = _counts(layers, period, numbers, states), np.arange(-reach, reach)
    widths = np.diff([*cuts, len(layers)]) // period
    for number, cut in list(enumerate(cuts))[is_open:]:
        before, after = widths[number - 1], widths[number]
        inside = (planes >= -(before // 2)) & (planes < after - after // 2)
        margins = [max(ceil(width / 4), 2) for width in (before, after)]
        in_middle = inside & ((planes <= -margins[0]) | (planes >= margins[1]))
        # Any run of so many layers holds each kind of site as often as a unit cell does.
        cells = cut + period * planes[:, None] + np.arange(period)
        own = np.moveaxis(counts[cells % len(layers)].sum(axis=1), 0, -1) * inside
        sites, found = own[:, 0, reach], own[:, 1:]
        expected = found[..., in_middle].mean(axis=-1, keepdims=True) * inside
        each = np.ones_like(sites, int)
        yield Patches(found, expected, np.outer(each, in_middle) > 0, sites, each * (number % 2))
