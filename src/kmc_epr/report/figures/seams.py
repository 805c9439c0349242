"""The folded profile across one subdomain, beside a slice of the lattice with its cuts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.seams import Axis, Patches
from kmc_epr.report.figures.lattices import CUT, site_colours
from kmc_epr.report.figures.panels import draw_band
from kmc_epr.verdict.checks import ALARM_SHARE

FARTHEST = 16  # planes from a cut
SIDE_SHOWN = 128  # unit cells
TITLES = ("at a subdomain's side", "at the cut that halves it")


def _draw_profile(plot: Axes, patches: Patches, kind: int, names: dict[int, str]) -> None:
    excess, colours = patches.excess(kind), sns.color_palette("colorblind")
    half_width = excess.half_width()
    for measure, name in names.items():
        value = excess.value[measure]
        shown = np.isfinite(value) & (abs(patches.planes) <= FARTHEST)
        band = np.where(np.isfinite(half_width[measure]), half_width[measure], np.nan)
        rows = pd.DataFrame({"value": value, "ci_low": value - band, "ci_high": value + band})
        # Bonds lie on the planes, and sites between them.
        x, colour = patches.planes + 0.5 * bool(measure), colours[bool(measure)]
        draw_band(plot, x[shown], rows[shown], color=colour, label=name, marker=".")
    plot.axvline(0, **CUT)
    for limit in (-ALARM_SHARE, ALARM_SHARE):
        plot.axhline(limit, color="0.4", linestyle=":", linewidth=0.8)
    plot.set(xlabel="unit cells from the cut", title=TITLES[kind])
    plot.locator_params(axis="x", integer=True)


def _draw_slice(plot: Axes, sample: Array, axes: Sequence[Axis], has_few_states: bool) -> None:
    shown, extent = [], list[float]()
    for side, (period, cuts) in zip(sample.shape, axes, strict=False):
        size = min(side, SIDE_SHOWN * period)
        first = np.clip(cuts[1] - size // 2, 0, side - size) if len(cuts) else 0
        shown.append(slice(first, first + size))
        extent += [first / period, (first + size) / period]
    part = sample[tuple(shown)].T
    states, codes = np.unique(np.append(part, 0), return_inverse=True)
    if has_few_states:
        colours = site_colours(codes[:-1].reshape(part.shape), list(map(str, states)))
    else:
        colours = np.where(part[..., None], site_colours(part, []), 1)
    left, right, bottom, top = [*extent, 0, (extent[1] - extent[0]) / 8][:4]
    plot.imshow(colours, origin="lower", extent=(left, right, bottom, top), interpolation="nearest")
    for line, (period, cuts), own in zip((plot.axvline, plot.axhline), axes, shown, strict=False):
        for cut in cuts[(cuts > own.start) & (cuts < own.stop)]:
            line(cut / period, **CUT)
    plot.set(xlabel="x (unit cells)", ylabel="y (unit cells)", title="a slice, with its cuts")


def seams_figure(
    patches: Patches, states: list[int], worst: int | None, sample: Array, axes: Sequence[Axis]
) -> Figure:
    """Shows the unlike bonds, and the `worst` state if there is one."""
    kinds = np.unique(patches.cut % 2)
    figure = Figure((2.6 * len(kinds) + 3, 3.1), layout="constrained")
    *profiles, lattice = figure.subplots(1, len(kinds) + 1)
    names = {0: "unlike bonds"}
    if worst is not None:
        names[1 + states.index(worst)] = f"sites of value {worst}"
    for plot, kind in zip(profiles, kinds, strict=True):
        if plot is not profiles[0]:
            plot.sharey(profiles[0])
            plot.tick_params(labelleft=False)
        _draw_profile(plot, patches, kind, names)
        sns.despine(ax=plot)
    profiles[0].set_ylabel("excess over the middles")
    profiles[0].locator_params(axis="y", steps=[1, 2, 5, 10])
    profiles[0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    note = f"Bands are 95% intervals; the dotted lines mark ±{ALARM_SHARE:.0%}."
    handles = profiles[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, title=note)
    _draw_slice(lattice, sample, axes, bool(states))
    return figure
