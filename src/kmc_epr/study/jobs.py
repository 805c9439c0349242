"""What one job is asked to do. A job's name ends in a hash of all that decides its numbers."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.version import NUMERICS_VERSION
from kmc_epr.formats.reading import last_frame
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.models.loading import load_model
from kmc_epr.models.tabulate import Parameters, tabulate
from kmc_epr.splitting.schemes import SCHEMES
from kmc_epr.splitting.system import System

NAMED_STARTS = ("full", "empty", "random")
SHUFFLED_BLOCK = 2**15


def digest(content: Any) -> str:
    raw = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(raw).hexdigest()


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _from_json(cls: type, fields: dict[str, Any]) -> Any:
    return cls(**{name: _frozen(value) for name, value in fields.items()})


def even_shares(total: int, parts: int) -> list[int]:
    return [len(range(part, total, parts)) for part in range(parts)]


def _shuffled(counts: list[int], random: np.random.Generator) -> Array:
    """A uniformly random order of so many of each state, dealt in blocks that fit the cache."""
    left, states = np.array(counts), np.empty(sum(counts), np.uint8)
    for first in range(0, len(states), SHUFFLED_BLOCK):
        dealt = random.multivariate_hypergeometric(left, min(SHUFFLED_BLOCK, left.sum()))
        left -= dealt
        block = random.permutation(np.repeat(np.arange(len(counts)), dealt))
        states[first : first + len(block)] = block
    return states


def _changed(file: str | None) -> KmcEprError:
    return KmcEprError(
        f"{file or 'the model'} has changed since the study was planned; run it again"
    )


@dataclass(frozen=True)
class Start:
    label: str  # one of NAMED_STARTS, or the file as the study names it
    file: str | None = None
    values: tuple[int, ...] | None = None  # the file's value for each state
    content: str | None = None  # a digest of the file's states


@dataclass(frozen=True)
class Point:
    kind: str
    file: str | None
    content: str  # a digest of the user's model file and of the rate tables
    parameters: Parameters
    hop_owner: str
    particles: int | None
    reversible: bool
    shape: tuple[int, ...]
    decomposition: str
    width: int
    scheme: str
    dt: float

    def to_json(self) -> str:
        return json.dumps(vars(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        return _from_json(cls, json.loads(text))

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.shape, self.decomposition, self.width)

    def system(self) -> System:
        model = load_model(self.kind, self.file)
        tables = tabulate(model, self.parameters, len(self.shape), self.hop_owner)
        if model_content(model.source if self.file else "", tables.fingerprint) != self.content:
            raise _changed(self.file)
        return System(tables, self.lattice, SCHEMES[self.scheme], self.dt)

    def start_states(self, start: Start, seed: np.random.SeedSequence) -> Array:
        count = len(load_model(self.kind, self.file).states)
        if start.file:
            states = last_frame(Path(start.file), self.shape, count, start.values)
            if digest(states.tobytes()) != start.content:
                raise _changed(start.file)
            return states
        if start.label != "random":
            return np.full(self.shape, start.label == "full", np.uint8)
        # Even shares, so that all chains agree on whatever the moves conserve.
        sites = self.lattice.sites
        filled = sites - sites // count if self.particles is None else self.particles
        counts = [sites - filled, *even_shares(filled, count - 1)]
        return _shuffled(counts, np.random.default_rng(seed)).reshape(self.shape)


def model_content(source: str, fingerprint: str) -> str:
    return digest([source, fingerprint])


@dataclass(frozen=True)
class Job:
    """The chains of one seed at one point, or with `methods == ("exact",)` its exact solution."""

    point: Point
    starts: tuple[Start, ...]
    methods: tuple[str, ...]
    seed: int = 0
    steps: int = 0
    stride: int = 1  # steps between samples

    @property
    def is_exact(self) -> bool:
        return self.methods == ("exact",)

    @property
    def samples(self) -> int:
        return self.steps // self.stride + 1

    def as_dict(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return own | {"point": vars(self.point), "starts": [vars(start) for start in self.starts]}

    def to_json(self) -> str:
        return json.dumps(self.as_dict())

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text)
        fields["point"] = _from_json(Point, fields["point"])
        fields["starts"] = [_from_json(Start, start) for start in fields["starts"]]
        return _from_json(cls, fields)

    @cached_property
    def name(self) -> str:
        """Leaves out where the files lie, so that a moved folder keeps its results."""
        point = self.point
        starts = [start.content or start.label for start in self.starts]
        identity = self.as_dict() | {"point": vars(point) | {"file": None}, "starts": starts}
        label = f"{point.decomposition}-w{point.width}-{point.scheme}-dt{point.dt:g}"
        seed = "exact" if self.is_exact else f"seed{self.seed}"
        return f"{label}-{seed}-{digest([NUMERICS_VERSION, identity])[:12]}"

    def entropy(self, chain: int, fingerprint: str) -> list[int]:
        """Differs between points, seeds and chains, but not with how the model is written."""
        point = vars(self.point)
        physics = [point[key] for key in ("particles", "shape", "decomposition", "width", "scheme")]
        return [int(digest([fingerprint, physics, self.point.dt, self.seed, chain]), 16)]
