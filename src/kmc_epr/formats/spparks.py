"""The two text formats of SPPARKS: `dump text`, and sites files."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.formats.lines import CutShort, Lines
from kmc_epr.formats.placement import (
    check_ids,
    check_site_count,
    fill_lattice,
    places_from_coordinates,
    places_from_ids,
    wrong_lattice,
    wrong_shape,
)
from kmc_epr.geometry.lattice import Lattice

Frame = tuple[float | None, Array]  # the time, if the file gives it, and the states
SECTIONS = ("Sites", "Neighbors", "Values")


def _value_column(lines: Lines, names: list[str]) -> int:
    for name in ("type", "site", "i1"):
        if name in names:
            return names.index(name)
    raise lines.error(f"no column holds the site values: none of {names} is 'type' or 'site'")


def _dump_rows(
    lines: Lines,
    names: list[str],
    box: list[tuple[float, int]],
    lattice: Lattice,
    known: Sequence[int],
) -> Array:
    axes = [names.index(name) for name in "xyz" if name in names]
    by_id = len(axes) < lattice.dimension
    if by_id and "id" not in names:
        raise lines.error("the rows need an 'id' column, or the coordinates")
    wanted = [_value_column(lines, names), *([names.index("id")] if by_id else axes)]
    table, numbers = lines.table(lattice.sites, len(names), wanted)
    if by_id:
        places = places_from_ids(
            lines, check_ids(lines, table[:, 1], numbers, lattice), box, lattice
        )
    else:
        places = places_from_coordinates(lines, table[:, 1:], numbers, lattice)
    return fill_lattice(lines, places, table[:, 0], numbers, lattice, known)


def read_dump(lines: Lines, first: str, lattice: Lattice, known: Sequence[int]) -> Iterator[Frame]:
    time, inside_frame = None, False
    box: list[tuple[float, int]] = []
    for line in chain([first], lines):
        item, inside_frame = " ".join(line.split()), True
        if item == "ITEM: TIMESTEP":
            stamp = lines.take()
            time = lines.numbers(stamp, 2)[1] if len(stamp.split()) > 1 else None
        elif item == "ITEM: NUMBER OF ATOMS":
            check_site_count(lines, lines.numbers(lines.take(), 1)[0], lattice)
        elif item.startswith("ITEM: BOX BOUNDS"):
            box = [(float(np.ptp(lines.numbers(lines.take(), 2))), lines.number) for _ in "xyz"]
        elif item.startswith("ITEM: ATOMS"):
            yield time, _dump_rows(lines, item.split()[2:], box, lattice, known)
            inside_frame = False
        else:
            raise lines.error(f"expected an ITEM line of a dump, found {line[:60]!r}")
    if inside_frame:
        raise CutShort


def _sites_header(
    lines: Lines, first: str, lattice: Lattice
) -> tuple[str, list[str], list[tuple[float, int]]]:
    """The first section's name, the columns of Values, and the box."""
    names, counted = ["id", "site"], False
    box: dict[str, tuple[float, int]] = {}
    for line in chain([first], lines):
        words = line.split()
        if line in SECTIONS and counted:
            return line, names, [box[axis] for axis in "xyz" if axis in box]
        if words[1:] == ["sites"]:
            check_site_count(lines, lines.numbers(line, 1)[0], lattice)
            counted = True
        elif words[1:] == ["dimension"] and lines.numbers(line, 1)[0] != lattice.dimension:
            raise lines.error(wrong_shape(f"dimension {words[0]}", lattice))
        elif (
            words[1:] == ["max", "neighbors"]
            and lines.numbers(line, 1)[0] != lattice.unit_cell.coordination
        ):
            raise lines.error(
                f"{wrong_lattice(lattice)}: its sites have up to {words[0]} neighbours"
            )
        elif words[-1] == "values" and words[0] == "id":
            names = words[:-1]
        elif words[-1] in ("xhi", "yhi", "zhi") and len(words) == 4:
            box[words[-1][0]] = (float(np.ptp(lines.numbers(line, 2))), lines.number)
        elif lines.number > 100 and not counted:
            break
    if counted:
        raise CutShort
    raise lines.error("this is no SPPARKS dump or sites file, and no .npy array", 1)


def read_sites(lines: Lines, first: str, lattice: Lattice, known: Sequence[int]) -> Iterator[Frame]:
    stamp = re.search(r"at time: *\d+ +(\d+\.?\d*(?:e[-+]?\d+)?)", first)
    section, names, box = _sites_header(lines, first, lattice)
    sites, place_of_id = lattice.sites, None
    while section != "Values":
        if section == "Sites":
            table, numbers = lines.table(sites, 4, [0, 1, 2, 3])
            place_of_id = np.zeros(sites, np.int64)
            ids = check_ids(lines, table[:, 0], numbers, lattice)
            place_of_id[ids] = places_from_coordinates(lines, table[:, 1:], numbers, lattice)
        elif section == "Neighbors":
            for _ in range(sites):
                if (count := len(lines.take().split()) - 1) > lattice.unit_cell.coordination:
                    raise lines.error(f"{wrong_lattice(lattice)}: this site has {count} neighbours")
        else:
            raise lines.error(f"expected Sites, Neighbors or Values, found {section[:60]!r}")
        section = lines.take()
    table, numbers = lines.table(sites, len(names), [0, _value_column(lines, names)])
    ids = check_ids(lines, table[:, 0], numbers, lattice)
    places = places_from_ids(lines, ids, box, lattice) if place_of_id is None else place_of_id[ids]
    states = fill_lattice(lines, places, table[:, 1], numbers, lattice, known)
    for line in lines:
        raise lines.error(f"a sites file holds one frame, but {line[:60]!r} follows its values")
    yield float(stamp[1]) if stamp else None, states
