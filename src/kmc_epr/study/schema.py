"""The keys of a study: the one source of their types, defaults and JSON schema."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from kmc_epr.base import limits
from kmc_epr.base.errors import suggestion
from kmc_epr.estimates.estimate import DEFAULT_LIMIT, DEFAULT_PER_EVENT, Limit, RateLimit
from kmc_epr.lattice.catalogue import CATALOGUE, UNIT_CELLS
from kmc_epr.lattice.partition import DECOMPOSITIONS
from kmc_epr.lattice.schemes import SCHEMES, SERIAL, Window, find_fault, scheme_named
from kmc_epr.methods.protocol import DEFAULT_GOAL
from kmc_epr.methods.registry import DEFAULT_METHOD, METHODS, comparing
from kmc_epr.models.loading import BUILTIN_KINDS
from kmc_epr.models.potts import MOVES, POTTS
from kmc_epr.simulator.rate_tables import HOP_OWNERS
from kmc_epr.study import values
from kmc_epr.study.names import COMMAND, SPPARKS
from kmc_epr.study.values import REAL, SHARE, WHOLE, Count, Numbers, Positive, one_of, some_of

OUR_SCHEMES = (*SCHEMES, SERIAL.name)
MOST_WINDOWS = 64
LATTICE_ALIASES = {alias: cell.name for cell in CATALOGUE for alias in cell.aliases}
SINGULARS = {"block": "blocks", "stripe": "stripes", "sector": "sectors"}
MOVE_ALIASES = dict.fromkeys(("neighbor", "neighbours", "neighbors"), "neighbour")


def _as_folder_name(value: Any) -> str:
    if not re.fullmatch(r"\w[\w.+-]{0,99}", str(value)):
        raise ValueError(
            f"{value!r} cannot name a folder in results/; use up to 100 letters, digits "
            "and _ . + -, beginning with a letter or digit"
        )
    return str(value)


def _as_starts(value: Any) -> list[Any]:
    """Splits bare words such as `full, empty`, but no path, since that may hold a comma."""
    words = values.as_words(value)
    return words if all(str(word).isalpha() for word in words) else values.as_list(value)


def _as_limit(value: Any) -> str:
    Limit.parse(str(value))
    return str(value)


def _in_order(times: list[float]) -> list[float]:
    if len(times) != 2 or times[0] > times[1]:
        raise ValueError("give two times, the earlier one first, such as [1, 10]")
    return times


def _as_scheme_name(word: Any) -> str:
    """Takes our schemes in any spelling, and the study's own as they are written."""
    return values.plain_word(word) if values.plain_word(word) in OUR_SCHEMES else str(word)


def _check_own_schemes(schemes: Any) -> Any:
    example = "such as `uneven: [[0, 0.25], [1, 1], [0, 0.75]]`"
    if not isinstance(schemes, Mapping):
        raise ValueError(f"give each a name and its windows, {example}; sweep.scheme chooses")
    for name, windows in schemes.items():
        if values.plain_word(name) in OUR_SCHEMES:
            raise ValueError(f"'{name}' is one of ours; give yours another name")
        if not re.fullmatch(r"[A-Za-z][\w-]{0,39}", str(name), re.ASCII):  # it names stores
            raise ValueError(f"'{name}' cannot be a name; use up to 40 letters, digits, _ and -")
        if any(len(values.as_list(window)) != 2 for window in values.as_list(windows)):
            raise ValueError(f"each window of '{name}' is a colour and its share of Δt, {example}")
    return schemes


def _check_windows(windows: list[Window]) -> list[Window]:
    colours = 1 + max(colour for colour, _ in windows)
    if fault := find_fault(scheme_named("", tuple(windows)), colours):
        raise ValueError(f"{fault}; each colour's shares must add up to 1")
    return windows


Text = Annotated[str, BeforeValidator(lambda x: str(x) if isinstance(x, PurePath) else x)]
Parameter = Numbers[Annotated[pydantic.FiniteFloat, REAL]]
Moves = Annotated[list[str], some_of(MOVES, **MOVE_ALIASES)]
Decompositions = Annotated[list[str], some_of(DECOMPOSITIONS, checkerboard="blocks", **SINGULARS)]
SchemeNames = Annotated[
    values.Several[Annotated[str, BeforeValidator(_as_scheme_name)]],
    BeforeValidator(values.as_words),
    Field(examples=[OUR_SCHEMES]),
]
Colour = Annotated[int, Field(ge=0, lt=limits.COLOURS), WHOLE]
Windows = Annotated[
    list[tuple[Colour, Annotated[float, Field(gt=0, le=1), SHARE]]],
    Field(min_length=1, max_length=MOST_WINDOWS),
    AfterValidator(_check_windows),
]
Chains = Annotated[int, Field(ge=1, le=limits.CHAINS_PER_JOB), WHOLE]
Shares = Annotated[list[values.Share], Field(min_length=1), BeforeValidator(values.as_numbers)]
Starts = Annotated[
    list[Text], Field(min_length=1, max_length=limits.CHAINS_PER_JOB), BeforeValidator(_as_starts)
]
StartValues = Annotated[list[Annotated[int, WHOLE]], BeforeValidator(values.as_whole_numbers)]
TimeSpan = Annotated[
    list[values.NonNegative], BeforeValidator(values.as_numbers), AfterValidator(_in_order)
]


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
    density: Numbers[Annotated[float, Field(ge=0, le=1), SHARE]] | None = None
    """Share of occupied sites, if conserved."""
    particles: values.WholeNumbers[Annotated[int, Field(ge=0), WHOLE]] | None = None
    """Number of occupied sites, if conserved."""
    hop_owner: Annotated[list[str], some_of(HOP_OWNERS)] | None = None
    """The colour that owns a two-site move."""
    moves: list[str | float] | None = None
    """For potts: to a neighbour's state, to one of their distinct states, or to any."""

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
    """The unit cells along each axis, as in 16x16; a list of shapes is swept."""
    periodic: values.Boundaries = [True]
    """False for an open side; one value for all axes, or one for each."""


class BaseSweep(StudySection):
    """What a study of any kind sweeps."""

    dt: Numbers[Positive] | None = None
    """The splitting's time step, which is SPPARKS's tstop."""
    nstop: Numbers[Positive] | None = None
    """In place of dt: SPPARKS's nstop, its rule for the step under a solver."""
    seed: values.Seeds = [1]
    """The seeds themselves, not their number: 10 is one seed, and 1-10 is ten."""


class SweepSection(BaseSweep):
    decomposition: Decompositions = ["blocks"]
    """How the cells are coloured."""
    width: values.WholeNumbers[values.Sides] | None = None
    """The side of one of the splitting's cells, in unit cells: 8 or 16x8; by default about 10."""
    cells: values.WholeNumbers[values.Sides] | None = None
    """In place of width: the number of those cells along axis 0, or along each, as 4x2."""
    scheme: SchemeNames = ["lie", "strang"]
    """The order in which colours run: one of ours, or of the study's `schemes`."""


class ObservablesSection(StudySection):
    """What is measured besides the model's own observables."""

    file: Text | None = None
    """The Python file whose functions are marked @kmc_epr.observable."""
    lags: Numbers[Positive] | None = None
    """Each gives overlap_<lag>: the share of sites in the same state as so much earlier."""
    islands: bool = False
    """Whether to count the sets of occupied sites that bonds connect."""


class BaseRun(StudySection):
    """How a study of any kind runs."""

    regime: Annotated[str, one_of(("stationary", "transient"))] = "stationary"
    """Averages over time, or the course from the start."""
    sample_every: Positive | None = None
    """The simulated time between samples."""
    chains: Chains = 1
    """Independent chains from each start, for each seed and point."""
    max_chains: Annotated[int, Field(ge=1, le=limits.CHAINS_IN_ROUNDS), WHOLE] | None = None
    """Chains are added in rounds until the verdict is decided, up to so many for each seed."""
    core_minutes: Positive | None = None
    """The most processor time that rounds may spend on runs, the trials among them."""
    trial_minutes: Positive | None = None
    """The part of that which `init` has spent on its trials."""

    @property
    def is_transient(self) -> bool:
        return self.regime == "transient"


class RunSection(BaseRun):
    time: Positive = 100.0
    """The simulated time of each chain, steps × dt, burn-in included."""
    burn_in: values.NonNegative | None = None
    """The simulated time to discard, or auto."""
    keep_frames: Positive | None = None
    """The simulated time between the lattices that each trace keeps."""
    start: Starts | None = None
    """full, empty, random, independent, unique or a file; a chain each."""
    start_shares: Shares | None = None
    """The chances of the first states in an independent start."""
    start_values: StartValues | None = None
    """The value that stands for each state in start files."""
    threads: Annotated[int, Field(ge=1, le=limits.THREADS), WHOLE] = 1
    """The cores for each job; --cores gives those for all."""
    accuracy: Annotated[float, Field(ge=0, le=0.5), SHARE] = DEFAULT_GOAL.accuracy
    """The half-width to aim at for a true rate, over its value."""
    budget: Positive = DEFAULT_GOAL.seconds
    """The most work for a point's true rates, in seconds of one core."""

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
    width: values.Sides | None = None
    """The sides of its narrowest sectors along the cut axes, if the study has a smaller box."""
    open_axes: Annotated[str, Field(pattern="^x?y?z?$")] = ""
    """Those that are open in its box, and periodic in the study's."""
    time: Positive | None = None
    """How long it runs, if the study ends sooner."""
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
    observable: values.Names | None = None
    """Whose bias the verdict is about: one, several, or by default all."""
    within: Annotated[str, BeforeValidator(_as_limit)] = DEFAULT_LIMIT
    """The verdict's limit on the bias: a percentage, or an amount."""
    scatter: values.Share = 0.0
    """That limit is never below this share of the standard deviation between single runs."""
    during: TimeSpan | None = None
    """The first and last time at which a transient is judged; by default from a tenth on."""
    current_step: Positive | None = None
    """The swept dt or nstop that you run now; the verdict compares with it."""
    remark: str | None = None
    """Shown below the verdict."""
    script: ScriptSection | None = None
    """What the verdict needs of a SPPARKS script."""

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


class BaseStudy(StudySection):
    """What a study of any kind has."""

    name: Annotated[str, BeforeValidator(_as_folder_name)] = "study"
    """Outputs go to results/<name>/."""
    model: StudySection
    sweep: BaseSweep
    run: BaseRun
    methods: list[str]
    report: ReportSection = ReportSection()
    figures: FiguresSection = FiguresSection()


class Study(BaseStudy):
    """A kmc-epr study."""

    model: ModelSection
    """Its kind and its parameters. A list for a parameter is swept."""
    lattice: LatticeSection
    schemes: Annotated[dict[str, Windows], BeforeValidator(_check_own_schemes)] = {}
    """Your own, by name: the windows in order, each a colour and its share of Δt."""
    sweep: SweepSection
    run: RunSection = RunSection()
    observables: ObservablesSection = ObservablesSection()
    methods: Annotated[list[str], some_of(tuple(METHODS), least=0)] = [DEFAULT_METHOD]
    """What is estimated."""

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
