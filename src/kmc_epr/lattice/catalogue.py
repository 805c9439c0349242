"""The lattices that a study can name. A new lattice is one more entry here.

Cells and the order of their sites are those of SPPARKS, which has all but the honeycomb.
"""

from kmc_epr.lattice.unit_cell import UnitCell

SQUARE_EDGES = ((1, 0), (0, 1))
CUBE_EDGES = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
FACE_DIAGONALS = ((1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1), (0, 1, 1), (0, 1, -1))
BODY_DIAGONALS = ((1, 1, 1), (1, 1, -1), (1, -1, 1), (1, -1, -1))


def _halves(offsets: tuple[tuple[int, ...], ...]) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple(x / 2 for x in offset) for offset in offsets)


CATALOGUE = [
    UnitCell("line/2n", sides=(1,), sites=((0,),), bond_axes=((1,),), aliases=("line", "chain")),
    UnitCell("sq/4n", (1, 1), ((0, 0),), SQUARE_EDGES, aliases=("square",)),
    UnitCell("sq/8n", (1, 1), ((0, 0),), (*SQUARE_EDGES, (1, 1), (1, -1))),
    UnitCell(
        "tri",
        sides=(1, 3**0.5),
        sites=((0, 0), (1 / 2, 1 / 2)),
        bond_axes=((1, 0), (1 / 2, 1 / 2), (1 / 2, -1 / 2)),
        aliases=("triangular", "triangle"),
    ),
    UnitCell(
        "honeycomb",
        sides=(3**0.5, 3),
        sites=((0, 0), (0, 1 / 3), (1 / 2, 1 / 2), (1 / 2, 5 / 6)),
        bond_axes=((0, 1 / 3), (1 / 2, 1 / 6), (1 / 2, -1 / 6)),
        aliases=("graphene",),
    ),
    UnitCell("sc/6n", (1, 1, 1), ((0, 0, 0),), CUBE_EDGES, aliases=("cubic", "simple cubic")),
    UnitCell("sc/26n", (1, 1, 1), ((0, 0, 0),), CUBE_EDGES + FACE_DIAGONALS + BODY_DIAGONALS),
    UnitCell(
        "bcc",
        sides=(1, 1, 1),
        sites=((0, 0, 0), (1 / 2, 1 / 2, 1 / 2)),
        bond_axes=_halves(BODY_DIAGONALS),
        aliases=("body-centred cubic", "body-centered cubic"),
    ),
    UnitCell(
        "fcc",
        sides=(1, 1, 1),
        sites=((0, 0, 0), (0, 1 / 2, 1 / 2), (1 / 2, 0, 1 / 2), (1 / 2, 1 / 2, 0)),
        bond_axes=_halves(FACE_DIAGONALS),
        aliases=("face-centred cubic", "face-centered cubic"),
    ),
]

UNIT_CELLS = {cell.name: cell for cell in CATALOGUE}


def default_unit_cell(dimension: int) -> UnitCell:
    """The line, the square or the simple cubic lattice."""
    return next(c for c in CATALOGUE if c.dimension == dimension and c.is_hypercubic)
