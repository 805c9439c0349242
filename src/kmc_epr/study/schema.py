"""The keys of a study: the one source of their types, defaults and JSON schema."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any, Self

import pydantic
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    FiniteFloat,
    field_validator,
    model_validator,
)

from kmc_epr.base import limits
from kmc_epr.base.errors import suggestion
from kmc_epr.estimates.limit import DEFAULT_LIMIT, DEFAULT_PER_EVENT, Limit, RateLimit
from kmc_epr.lattice.catalogue import CATALOGUE, UNIT_CELLS
from kmc_epr.lattice.partition import DECOMPOSITIONS
from kmc_epr.lattice.schemes import SCHEMES
from kmc_epr.methods.protocol import DEFAULT_GOAL
from kmc_epr.methods.registry import DEFAULT_METHOD, METHODS, comparing
from kmc_epr.models.loading import BUILTIN_KINDS
from kmc_epr.models.potts import MOVES, POTTS
from kmc_epr.simulator.hop_owners import HOP_OWNERS
from kmc_epr.study import values
from kmc_epr.study.names import COMMAND, SPPARKS
from kmc_epr.study.own_schemes import OUR_SCHEMES, OwnSchemes, SchemeNames
from kmc_epr.study.starts import LATER_STARTS, NAMED_STARTS
from kmc_epr.study.values import REAL, SHARE, WHOLE, Numbers, Positive, one_of, some_of

NAME_PATTERN = r"\w[\w.+-]{0,99}"
LATTICE_ALIASES = {alias: cell.name for cell in CATALOGUE for alias in cell.aliases}
SINGULARS = {"block": "blocks", "stripe": "stripes", "sector": "sectors"}
MOVE_ALIASES = dict.fromkeys(("neighbor", "neighbours", "neighbors"), "neighbour")


def _as_starts(value: Any) -> list[Any]:
    """A file's name may hold a comma, so only named starts can do without brackets."""
    words = values.as_words(value, names := NAMED_STARTS + LATER_STARTS)
    if isinstance(value, str) and not {word.lower() for word in words} <= set(names):
        return [value]
    return words


def _as_limit(value: Any) -> str:
    Limit.parse(str(value))
    return str(value)


def _as_names(value: Any) -> Any:
    """A state's name may hold a comma or a space, so several need their brackets."""
    return [value] if isinstance(value, str) else value


def _one_safe_folder(value: Any) -> str:
    if values.is_list(value) or not re.fullmatch(NAME_PATTERN, str(value)):
        raise ValueError(
            f"{value!r} cannot name a folder in results/; use up to 100 letters, digits "
            "and _ . + -, beginning with a letter or digit"
        )
    return str(value)


def _in_order(times: list[float]) -> list[float]:
    if len(times) != 2 or times[0] > times[1]:
        raise ValueError("give two times, the earlier one first, such as [1, 10]")
    return times


Name = Annotated[str, BeforeValidator(_one_safe_folder)]
Text = Annotated[str, BeforeValidator(lambda x: str(x) if isinstance(x, PurePath) else x)]
Parameter = Numbers[Annotated[FiniteFloat, REAL]]
Moves = Annotated[list[str], some_of(MOVES, **MOVE_ALIASES)]
Share = Annotated[FiniteFloat, Field(ge=0), SHARE]
Shares = Annotated[
    list[Share], Field(min_length=1, max_length=2**16), BeforeValidator(values.as_numbers)
]
Starts = Annotated[
    list[Text], Field(min_length=1, max_length=limits.CHAINS_PER_JOB), BeforeValidator(_as_starts)
]
StartValues = Annotated[list[Annotated[int, WHOLE]], BeforeValidator(values.as_whole_numbers)]
Names = Annotated[values.Several[str], BeforeValidator(_as_names)]
NonNegative = Annotated[FiniteFloat, Field(ge=0), REAL]
TimeSpan = Annotated[
    list[NonNegative], BeforeValidator(values.as_numbers), AfterValidator(_in_order)
]
Count = Annotated[int, Field(ge=1), WHOLE]
Decompositions = Annotated[list[str], some_of(DECOMPOSITIONS, checkerboard="blocks", **SINGULARS)]


class StudySection(pydantic.BaseModel):
    # The docstring below a key is its description, in the JSON schema and in hints.
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _drop_empty_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        return {k: v for k, v in data.items() if v is not None or k not in cls.model_fields}


class ModelSection(StudySection):
    """Any other key is one of the model's parameters. A list makes it a sweep axis."""

    model_config = pydantic.ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Parameter] = Field(init=False)

    kind: Annotated[str, one_of((*BUILTIN_KINDS, "custom", SPPARKS, COMMAND))]
    file: Text | None = None
    """The Python file of a custom model."""
    density: Numbers[Annotated[FiniteFloat, Field(ge=0, le=1), SHARE]] | None = None
    """Share of occupied sites, if conserved."""
    particles: values.WholeNumbers[Annotated[int, Field(ge=0), WHOLE]] | None = None
    """Number of occupied sites, if conserved."""
    hop_owner: Annotated[list[str], some_of(HOP_OWNERS)] | None = None
    """The colour that owns a two-site move."""
    moves: list[str | float] | None = None
    """For potts: to a neighbour's state, or to any."""

    @field_validator("moves", mode="before")
    @classmethod
    def _words_for_potts(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        """For a custom model it is a parameter like any other."""
        is_potts = info.data.get("kind", POTTS) == POTTS
        return pydantic.TypeAdapter(Moves if is_potts else Parameter).validate_python(value)


class LatticeSection(StudySection):
    kind: Annotated[str, one_of(tuple(UNIT_CELLS), **LATTICE_ALIASES)] | None = None
    """By default the line, the square or the simple cubic lattice."""
    shape: values.Shapes
    """Unit cells along each axis; a list of shapes is swept."""
    periodic: values.Boundaries = [True]
    """For all axes, or for each."""


class SweepSection(StudySection):
    decomposition: Decompositions = ["blocks"]
    """How the cells are coloured."""
    width: values.WholeNumbers[values.Sides] | None = None
    """A cell's side in unit cells: 8 or 16x8; by default about 10."""
    cells: values.WholeNumbers[values.Sides] | None = None
    """In place of width: cells along axis 0, or along each, as 4x2."""
    scheme: SchemeNames = ["lie", "strang"]
    """The order in which colours run: one of ours, or of the study's `schemes`."""
    dt: Numbers[Positive] | None = None
    """The splitting's time step."""
    nstop: Numbers[Positive] | None = None
    """In place of dt: SPPARKS's rule for the step under a solver."""
    seed: values.Seeds = [1]
    """The seeds, such as 7 or 1-10; one job for each."""


class ObservablesSection(StudySection):
    """What is measured besides the model's own observables."""

    file: Text | None = None
    """The Python file whose functions are marked @kmc_epr.observable."""
    lags: Numbers[Positive] | None = None
    """Each gives overlap_<lag>: the share of sites in the same state as so much earlier."""
    islands: bool = False
    """Whether to count the sets of occupied sites that bonds connect."""


class RunSection(StudySection):
    regime: Annotated[str, one_of(("stationary", "transient"))] = "stationary"
    """Averages over time, or the course from the start."""
    time: Positive = 100.0
    """Simulated time of each chain, burn-in included."""
    sample_every: Positive | None = None
    """Time between samples."""
    keep_frames: Positive | None = None
    """Time between the lattices that each trace keeps."""
    burn_in: NonNegative | None = None
    """Time to discard, or auto."""
    start: Starts | None = None
    """full, empty, random, independent, unique or a file; a chain each."""
    start_shares: Shares | None = None
    """The chances of the first states in an independent start."""
    chains: Annotated[int, Field(ge=1, le=limits.CHAINS_PER_JOB), WHOLE] = 1
    """Independent chains from each start, in each job."""
    max_chains: Annotated[int, Field(ge=1, le=limits.CHAINS_IN_ROUNDS), WHOLE] | None = None
    """Chains are added in rounds until the verdict is decided, up to so many for each seed."""
    start_values: StartValues | None = None
    """The value that stands for each state in start files."""
    threads: Annotated[int, Field(ge=1, le=limits.THREADS), WHOLE] = 1
    """Cores per job."""
    accuracy: Annotated[FiniteFloat, Field(ge=0, le=0.5), SHARE] = DEFAULT_GOAL.accuracy
    """The half-width to aim at for a true rate, over its value."""
    budget: Positive = DEFAULT_GOAL.seconds
    """The most work for a point's true rates, in seconds of one core."""

    @property
    def is_transient(self) -> bool:
        return self.regime == "transient"

    @field_validator("burn_in", mode="before")
    @classmethod
    def _auto(cls, value: Any) -> Any:
        return None if str(value).strip().lower() == "auto" else value


class ScriptSection(StudySection):
    """The SPPARKS script that the study stands for, so that the verdict can speak of it."""

    ranks: dict[Count, values.Sides] = {}
    """Each number of ranks, with its sweep.cells. The advised step is safe for all."""
    sites: Count | None = None
    """The sites of its box, if the study has a smaller one."""
    stats: Positive | None = None
    """The time between its rows of output."""
    sweeps: Positive | None = None
    """Its sweeps in unit time, if it has `sweep random`. The verdict then gives steps as nstop."""


class ReportSection(StudySection):
    per_event: Positive | None = None
    """The limit on the entropy per move of the unsplit process; 5e-5 unless a tolerance is set."""
    tolerance: Positive | None = None
    """The verdict's limit, per site and unit time."""
    quantity: Annotated[str, one_of(("epr", "rer"))] = "epr"
    """What that limit applies to."""
    observable: Names | None = None
    """Whose bias the verdict is about: one, several, or by default all."""
    within: Annotated[str, BeforeValidator(_as_limit)] = DEFAULT_LIMIT
    """The verdict's limit on the bias: a percentage, or an amount."""
    scatter: Share = 0.0
    """That limit is never below this share of the standard deviation between single runs."""
    during: TimeSpan | None = None
    """The first and last time at which a transient is judged; by default from a tenth on."""
    current_step: Positive | None = None
    """The swept dt or nstop that you run now; the verdict compares with it."""
    remark: str | None = None
    """Shown below the verdict."""
    script: ScriptSection | None = None

    @property
    def limit(self) -> Limit:
        return Limit.parse(self.within)

    @property
    def keys_on_the_bias(self) -> list[str]:
        """Those that are not at their defaults."""
        keys = ("observable", "within", "scatter", "during", "current_step")
        return [k for k in keys if getattr(self, k) != ReportSection.model_fields[k].default]

    @property
    def rate_limit(self) -> RateLimit:
        size = self.tolerance or self.per_event or DEFAULT_PER_EVENT
        return RateLimit(size, is_per_event=not self.tolerance)

    @model_validator(mode="after")
    def _one_limit_on_the_rates(self) -> Self:
        if self.tolerance and self.per_event:
            raise ValueError("give either a tolerance or a limit per event, not both")
        return self


class FiguresSection(StudySection):
    dpi: Annotated[int, Field(ge=30, le=1200), WHOLE] = 200
    """Resolution of the PNG files."""


class Study(StudySection):
    """A kmc-epr study."""

    name: Name = "study"
    """Outputs go to results/<name>/."""
    model: ModelSection
    lattice: LatticeSection
    schemes: OwnSchemes = {}
    """Your own, by name: the windows in order, each a colour and its share of Δt."""
    sweep: SweepSection
    run: RunSection = RunSection()
    observables: ObservablesSection = ObservablesSection()
    methods: Annotated[list[str], some_of(tuple(METHODS), least=0)] = [DEFAULT_METHOD]
    """What is estimated."""
    report: ReportSection = ReportSection()
    figures: FiguresSection = FiguresSection()

    @model_validator(mode="after")
    def _schemes_exist(self) -> Self:
        known = (*OUR_SCHEMES, *self.schemes)
        for name in self.sweep.scheme:
            if name not in known:
                raise ValueError(f"sweep.scheme: '{name}' is not known; {suggestion(name, known)}")
        return self

    @model_validator(mode="after")
    def _bias_where_rates_cannot_tell(self) -> Self:
        runs_one = any(SCHEMES[name].runs_one for name in self.sweep.scheme if name in SCHEMES)
        needs_bias = self.run.is_transient or runs_one or "observables" in self.model_fields_set
        if needs_bias and "methods" not in self.model_fields_set:
            self.methods.extend(comparing())
        return self
