"""The keys of a study: the one source of their types, defaults and JSON schema."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from kmc_epr.base import limits
from kmc_epr.estimates.limit import DEFAULT_LIMIT
from kmc_epr.geometry.catalogue import CATALOGUE, UNIT_CELLS
from kmc_epr.geometry.partition import DECOMPOSITIONS
from kmc_epr.methods.protocol import DEFAULT_GOAL
from kmc_epr.methods.registry import DEFAULT_METHOD, METHODS, comparing
from kmc_epr.models.loading import BUILTIN_KINDS
from kmc_epr.models.potts import MOVES, POTTS
from kmc_epr.rates.ownership import HOP_OWNERS
from kmc_epr.splitting.schemes import SCHEMES, SERIAL
from kmc_epr.study.flat_axes import division_without, flat_axes, without
from kmc_epr.study.starts import LATER_STARTS, NAMED_STARTS
from kmc_epr.study.values import (
    BiasLimit,
    Duration,
    Number,
    Positive,
    WholeNumber,
    as_boundaries,
    as_numbers,
    as_seeds,
    as_shapes,
    as_whole_numbers,
    as_words,
    is_list,
    one_of,
    per_axis,
    several,
    share,
    whole,
)

NAME_PATTERN = r"\w[\w.+-]{0,99}"


def _choice(choices: tuple[str, ...], **aliases: str) -> Any:
    return Annotated[Literal[choices], one_of(choices, **aliases)]


def _choices(choices: tuple[str, ...], *, least: int = 1, **aliases: str) -> Any:
    return several(_choice(choices, **aliases), partial(as_words, choices=choices), least)


def _as_starts(value: Any) -> list[Any]:
    """A file's name may hold a comma, so only named starts can do without brackets."""
    words = as_words(value, names := NAMED_STARTS + LATER_STARTS)
    if isinstance(value, str) and not {word.lower() for word in words} <= set(names):
        return [value]
    return words


def _path_as_text(value: Any) -> Any:
    return str(value) if isinstance(value, PurePath) else value


if TYPE_CHECKING:  # mypy cannot evaluate the calls below
    Text = str
    Kind = str
    LatticeKind = str
    Boundaries = list[bool]
    Quantity = str
    HopOwners = list[str]
    Decompositions = list[str]
    Schemes = list[str]
    Regime = str
    PottsMoves = list[str]
    Chains = int
    Shares = list[float]
    Methods = list[str]
    Starts = list[str]
    Counts = list[int]
    Widths = list[tuple[int, ...]]
    Seeds = list[int]
    Numbers = list[float]
    Steps = list[float]
    Densities = list[float]
    Shapes = list[tuple[int, ...]]
    Threads = int
    Dpi = int
    StartValues = list[int]
    Accuracy = float
else:
    Text = Annotated[str, BeforeValidator(_path_as_text)]
    Kind = _choice((*BUILTIN_KINDS, "custom"))
    LatticeKind = _choice(
        tuple(UNIT_CELLS), **{alias: cell.name for cell in CATALOGUE for alias in cell.aliases}
    )
    Boundaries = Annotated[
        list[bool], Field(min_length=1, max_length=3), BeforeValidator(as_boundaries)
    ]
    Quantity = _choice(("epr", "rer"))
    HopOwners = _choices(HOP_OWNERS)
    Decompositions = _choices(
        DECOMPOSITIONS, checkerboard="blocks", block="blocks", stripe="stripes", sector="sectors"
    )
    Schemes = _choices((*SCHEMES, SERIAL.name))
    Regime = _choice(("stationary", "transient"))
    PottsMoves = _choices(
        MOVES, neighbor="neighbour", neighbours="neighbour", neighbors="neighbour"
    )
    Chains = whole(1, limits.CHAINS_PER_JOB)
    Shares = Annotated[
        list[share()], Field(min_length=1, max_length=2**16), BeforeValidator(as_numbers)
    ]
    Methods = _choices(tuple(METHODS), least=0)
    Starts = Annotated[
        list[Text],
        Field(min_length=1, max_length=limits.CHAINS_PER_JOB),
        BeforeValidator(_as_starts),
    ]
    Counts = several(whole(0), as_whole_numbers)
    Widths = several(per_axis(whole(1)), as_whole_numbers)
    Seeds = several(whole(0, 2**64), as_seeds)
    Numbers = several(Number, as_numbers)
    Steps = several(Positive, as_numbers)
    Densities = several(share(1), as_numbers)
    Shapes = several(per_axis(whole(1)), as_shapes)
    Threads = whole(1, limits.THREADS)
    Dpi = whole(30, 1200)
    StartValues = Annotated[list[WholeNumber], BeforeValidator(as_whole_numbers)]
    Accuracy = share(0.5)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _drop_empty_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        return {k: v for k, v in data.items() if v is not None or k not in cls.model_fields}


class ModelSection(Section):
    """Any other key is one of the model's parameters. A list makes it a sweep axis."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Numbers] = Field(init=False)

    kind: Kind
    file: Text | None = Field(default=None, description="The Python file of a custom model.")
    density: Densities | None = Field(
        default=None, description="Share of occupied sites, if conserved."
    )
    particles: Counts | None = Field(
        default=None, description="Number of occupied sites, if conserved."
    )
    hop_owner: HopOwners | None = Field(
        default=None, description="The colour that owns a two-site move."
    )
    moves: list[str | float] | None = Field(
        default=None, description="For potts: to a neighbour's state, or to any."
    )

    @field_validator("moves", mode="before")
    @classmethod
    def _words_for_potts(cls, value: Any, info: ValidationInfo) -> Any:
        """For a custom model it is a parameter like any other."""
        return TypeAdapter(
            PottsMoves if info.data.get("kind", POTTS) == POTTS else Numbers
        ).validate_python(value)


class LatticeSection(Section):
    kind: LatticeKind | None = Field(
        default=None, description="By default the line, the square or the simple cubic lattice."
    )
    shape: Shapes = Field(description="Unit cells along each axis; a list of shapes is swept.")
    periodic: Boundaries = Field(default=[True], description="For all axes, or for each.")


class SweepSection(Section):
    decomposition: Decompositions = Field(
        default=["blocks"], description="How the cells are coloured."
    )
    width: Widths | None = Field(
        default=None, description="A cell's side in unit cells: 8 or 16x8; by default about 10."
    )
    cells: Widths | None = Field(
        default=None, description="In place of width: cells along axis 0, or along each, as 4x2."
    )
    scheme: Schemes = Field(
        default=["lie", "strang"], description="The order in which colours run."
    )
    dt: Steps | None = Field(default=None, description="The splitting's time step.")
    nstop: Steps | None = Field(
        default=None, description="In place of dt: SPPARKS's rule for the step under a solver."
    )
    seed: Seeds = Field(default=[1], description="The seeds, such as 7 or 1-10; one job for each.")


class RunSection(Section):
    regime: Regime = Field(
        default="stationary", description="Averages over time, or the course from the start."
    )
    time: Positive = Field(
        default=100.0, description="Simulated time of each chain, burn-in included."
    )
    sample_every: Positive | None = Field(default=None, description="Time between samples.")
    burn_in: Duration | None = Field(default=None, description="Time to discard, or auto.")
    start: Starts | None = Field(
        default=None,
        description="full, empty, random, independent, unique or a file; a chain each.",
    )
    start_shares: Shares | None = Field(
        default=None, description="The chances of the first states in an independent start."
    )
    chains: Chains = Field(
        default=1, description="Independent chains from each start, in each job."
    )
    start_values: StartValues | None = Field(
        default=None, description="The value that stands for each state in start files."
    )
    threads: Threads = Field(default=1, description="Cores per job.")
    accuracy: Accuracy = Field(
        default=DEFAULT_GOAL.accuracy,
        description="The half-width to aim at for a true rate, over its value.",
    )
    budget: Positive = Field(
        default=DEFAULT_GOAL.seconds,
        description="The most work for a point's true rates, in seconds of one core.",
    )

    @property
    def is_transient(self) -> bool:
        return self.regime == "transient"

    @field_validator("burn_in", mode="before")
    @classmethod
    def _auto(cls, value: Any) -> Any:
        return None if str(value).strip().lower() == "auto" else value


class ReportSection(Section):
    tolerance: Positive = Field(
        default=1e-6, description="The verdict's limit, per site and unit time."
    )
    quantity: Quantity = Field(default="epr", description="What the tolerance applies to.")
    observable: str | None = Field(default=None, description="Whose bias the verdict is about.")
    within: BiasLimit = Field(
        default=DEFAULT_LIMIT,
        description="The verdict's limit on the bias: a percentage, or an amount.",
    )
    current_step: Positive | None = Field(
        default=None,
        description="The swept dt or nstop that you run now; the report opens with it.",
    )
    remark: str | None = Field(default=None, description="Shown below the verdict.")


class FiguresSection(Section):
    dpi: Dpi = Field(default=200, description="Resolution of the PNG files.")


class Study(Section):
    """A kmc-epr study."""

    name: str = Field(default="study", description="Outputs go to results/<name>/.")
    model: ModelSection
    lattice: LatticeSection
    sweep: SweepSection
    run: RunSection = RunSection()
    methods: Methods = Field(default=[DEFAULT_METHOD], description="What is estimated.")
    report: ReportSection = ReportSection()
    figures: FiguresSection = FiguresSection()

    @model_validator(mode="after")
    def _transients_are_compared(self) -> Self:
        if self.run.is_transient and "methods" not in self.model_fields_set:
            self.methods.extend(comparing())
        return self

    @model_validator(mode="after")
    def _without_flat_axes(self) -> Self:
        lattice, sweep = self.lattice, self.sweep
        flat = {shape: flat_axes(lattice.kind, shape, lattice.periodic) for shape in lattice.shape}
        if not any(flat.values()):
            return self
        shapes = list(dict.fromkeys(without(axes, shape) for shape, axes in flat.items()))
        changes: dict[str, Any] = {"shape": shapes}
        if lattice.kind and UNIT_CELLS[lattice.kind].is_hypercubic:
            changes["kind"] = None  # the same kind, in the dimensions that are left
        # Values per axis serve all shapes, so they lose an axis only if all of those do.
        (dimension, axes), *others = {(len(shape), axes) for shape, axes in flat.items()}
        if not others:
            if len(lattice.periodic) == dimension:
                changes["periodic"] = list(without(axes, lattice.periodic))
            divisions = {
                key: list(dict.fromkeys(division_without(axes, dimension, own) for own in given))
                for key, given in (("width", sweep.width), ("cells", sweep.cells))
                if given
            }
            sweep = sweep.model_copy(update=divisions)
        lattice = lattice.model_copy(update=changes)
        return self.model_copy(update={"lattice": lattice, "sweep": sweep})

    @field_validator("name", mode="before")
    @classmethod
    def _one_safe_folder(cls, value: Any) -> str:
        if is_list(value) or not re.fullmatch(NAME_PATTERN, str(value)):
            raise ValueError(
                f"{value!r} cannot name a folder in results/; use up to 100 letters, digits "
                "and _ . + -, beginning with a letter or digit"
            )
        return str(value)


def _loosen(schema: Any) -> Any:
    """Let the schema take a single value in place of a list, and numbers or lists as text."""
    if isinstance(schema, list):
        return [_loosen(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    schema = {key: _loosen(value) for key, value in schema.items()}
    if schema.get("type") == "array":
        as_list = {
            key: schema.pop(key)
            for key in ("type", "items", "minItems", "maxItems")
            if key in schema
        }
        schema["anyOf"] = [as_list, as_list["items"]]
        if words := "|".join(as_list["items"].get("enum", ())):
            schema["anyOf"].append({"type": "string", "pattern": f"^({words})(, *({words}))+$"})
    if schema.get("type") in ("number", "integer"):  # to YAML, 1e-3, 1/3, 1-10 and 8x8 are text
        schema |= {"type": [schema["type"], "string"], "pattern": r"^[-+(]?\.?[0-9]"}
    return schema


def json_schema() -> dict[str, Any]:
    schema = _loosen(Study.model_json_schema())
    schema["$defs"]["RunSection"]["properties"]["burn_in"]["anyOf"].append({"const": "auto"})
    schema["$defs"]["ReportSection"]["properties"]["within"]["type"] = ["string", "number"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
