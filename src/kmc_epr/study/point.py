"""One point of a sweep, as plain data from which its system can be built again."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any, Self

from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.catalogue import UNIT_CELLS, default_unit_cell
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Partition, divided_axes
from kmc_epr.lattice.schemes import SERIAL, Scheme, Window, scheme_named
from kmc_epr.lattice.site_types import SiteTypes
from kmc_epr.models.loading import load_model
from kmc_epr.models.model_file import Parameters
from kmc_epr.simulator.rates import Rates
from kmc_epr.simulator.system import Extras, System
from kmc_epr.study.names import TABLES_FOLDER


def digest(content: Any) -> str:
    raw = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(raw).hexdigest()


def model_content(source: str, fingerprint: str) -> str:
    return digest([source, fingerprint])


def describe_partition(partition: Partition) -> dict[str, Any]:
    """Leaves out what the other keys imply. Seeds are digests of this, so a change changes them."""
    lattice = partition.lattice
    described: dict[str, Any] = {
        "shape": lattice.shape,
        "decomposition": partition.decomposition,
        "width": partition.width,
    }
    if not lattice.is_uniform:
        described |= {"lattice": lattice.unit_cell.name, "periodic": lattice.periodic}
    if lattice.site_types:
        described["site_types"] = lattice.site_types.as_lists()
    if not isinstance(partition.width, int):
        described["cells"] = partition.cells
    return described


def _read_partition(fields: dict[str, Any]) -> Partition:
    shape, decomposition = tuple(fields["shape"]), fields["decomposition"]
    unit_cell = UNIT_CELLS[fields.get("lattice") or default_unit_cell(len(shape)).name]
    types = SiteTypes.from_lists(fields["site_types"]) if "site_types" in fields else None
    lattice = Lattice(unit_cell, shape, tuple(fields.get("periodic", [True] * len(shape))), types)
    divided = divided_axes(decomposition, len(shape))
    cells = fields.get("cells") or [
        side // fields["width"] if axis in divided else 1 for axis, side in enumerate(shape)
    ]
    return Partition(lattice, decomposition, tuple(cells))


@dataclass(frozen=True)
class Point:
    kind: str
    file: str | None
    content: str  # a digest of the user's model file and of the rate tables
    parameters: Parameters
    hop_owner: str
    particles: int | None
    reversible: bool
    partition: Partition
    scheme: str
    dt: float  # with `nstop`, the shortest that a step can be
    nstop: float | None = None
    views: tuple[Partition, ...] = ()  # if it is serial: the partitions that it is compared on
    windows: tuple[Window, ...] = ()  # of a scheme that the study defines
    extras: Extras = field(default_factory=Extras)
    # Not in its name. For a custom model, the results keep them in `tables_store`.
    planned_rates: Rates | None = field(default=None, compare=False, repr=False)

    def as_dict(self) -> dict[str, Any]:
        model = ("kind", "file", "content", "parameters", "hop_owner", "particles", "reversible")
        splitting = describe_partition(self.partition) | {"scheme": self.scheme, "dt": self.dt}
        optional = {
            "nstop": self.nstop,
            "views": list(map(describe_partition, self.views)),
            "windows": self.windows,
            "extras": self.extras.as_dict(),
        }
        more = {key: value for key, value in optional.items() if value}
        return {name: getattr(self, name) for name in model} | splitting | more

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        values = {name: fields.get(name) for name in cls.__dataclass_fields__}
        values["parameters"] = tuple(map(tuple, fields["parameters"]))
        values["partition"] = _read_partition(fields)
        values["views"] = tuple(map(_read_partition, fields.get("views", ())))
        values["windows"] = tuple(map(tuple, fields.get("windows", ())))
        values["extras"] = Extras.from_dict(fields.get("extras", {}))
        return cls(**values)  # type: ignore[arg-type]

    @property
    def name(self) -> str:
        """The summary's `point`: JSON, without the model file's path."""
        return json.dumps(self.as_dict() | {"file": None})

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls.from_dict(json.loads(text))

    @property
    def lattice(self) -> Lattice:
        return self.partition.lattice

    @property
    def is_serial(self) -> bool:
        return self.scheme == SERIAL.name

    @property
    def schedule(self) -> Scheme:
        return SERIAL if self.is_serial else scheme_named(self.scheme, self.windows)

    @property
    def tables_store(self) -> str:
        return f"{TABLES_FOLDER}/{self.content[:16]}.zarr"

    def rates(self) -> Rates:
        if self.planned_rates:
            return self.planned_rates
        assert self.kind != "custom", "a user's model is read only when its study is planned"
        rates = load_model(self.kind).rates(self.parameters, self.lattice, self.hop_owner)
        if model_content("", rates.fingerprint) != self.content:
            raise KmcEprError("kmc-epr has changed since the study was planned; run it again")
        return rates

    def system(self) -> System:
        partition, views = self.partition, self.views
        if self.is_serial:
            partition, views = Partition.uncut(self.lattice), views or (partition,)
        splitting = (self.schedule, self.dt, self.reversible, self.nstop)
        return System(self.rates(), partition, *splitting, views, self.extras)
