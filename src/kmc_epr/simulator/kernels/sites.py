"""How kernels go from a site to its neighbours, and change its state."""

from typing import Any, NamedTuple

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.bits import HALO, MIRRORED
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, item, u64


class Geometry(NamedTuple):
    """A uniform lattice has its offsets in a tuple, and all others look theirs up by kind.

    A tuple's length is known when a kernel is compiled. So each kernel is compiled with only one
    side of `if is_uniform(geometry)`, and on a uniform lattice its loops over directions unroll.
    """

    uniform_offsets: tuple[int, ...]  # [direction], or (0,) if the lattice is not uniform
    offsets: Array  # [kind, direction]: 0 where there is no neighbour
    kinds: Array  # [position]; the last kind is for positions that hold no site
    next_image: Array  # links the copies of a MIRRORED site in a ring


@helper
def is_uniform(geometry: Geometry) -> bool:
    return len(geometry.uniform_offsets) > 1


@helper
def direction_count(geometry: Geometry) -> int:
    return len(geometry.uniform_offsets) if is_uniform(geometry) else geometry.offsets.shape[1]


@helper
def kind_at(geometry: Geometry, position: int) -> int:
    return 0 if is_uniform(geometry) else i64(item(geometry.kinds, position))


@helper
def offset_of(geometry: Geometry, kind: int, direction: int) -> int:
    if not is_uniform(geometry):
        return item(geometry.offsets, kind * direction_count(geometry) + direction)
    # The last axis's −1 and +1 are spelt out, which frees two registers in an unrolled loop.
    if direction == direction_count(geometry) - 2:
        return -1
    if direction == direction_count(geometry) - 1:
        return 1
    return geometry.uniform_offsets[direction]


@helper
def is_bond(geometry: Geometry, offset: int) -> bool:
    return is_uniform(geometry) or offset != 0


@helper
def forwards(axis: int) -> int:
    return 2 * axis + 1


@helper
def backwards(axis: int) -> int:
    return 2 * axis


@helper
def neighbour(frame: Array, geometry: Geometry, site: int, direction: int) -> int:
    """The neighbouring site, never its image. Where there is none, `site` itself."""
    other = site + offset_of(geometry, kind_at(geometry, site), direction)
    while frame[u64(other)] & HALO:
        other = i64(geometry.next_image[u64(other)])
    return other


@helper
def change_images(frame: Array, geometry: Any, site: int, change: int) -> None:
    """Change every image of a site. `geometry` may be `Bonds` too."""
    image = geometry.next_image[u64(site)]
    while image != site:
        frame[u64(image)] ^= change
        image = geometry.next_image[u64(image)]


@helper
def change_site(frame: Array, geometry: Any, site: int, change: int) -> None:
    frame[u64(site)] ^= change
    if frame[u64(site)] & MIRRORED:
        change_images(frame, geometry, site, change)
