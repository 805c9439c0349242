"""What a study asks to have measured or kept, beyond the observables of its kind of model."""

from dataclasses import dataclass, field
from typing import Any, Self


@dataclass(frozen=True)
class Extras:
    functions: tuple[str, ...] = ()  # the names of the user's own observables
    content: str = ""  # a digest of them, which an edit changes
    lags: tuple[float, ...] = ()  # of the overlaps
    islands: bool = False
    keep_frames: float = 0.0  # the time between the lattices that a trace keeps, if any
    # The functions themselves. They are not in its JSON: a job gets them from its run's folder.
    pickled: bytes = field(default=b"", compare=False, repr=False)

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value and name != "pickled"}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        values: dict[str, Any] = {k: tuple(v) if type(v) is list else v for k, v in fields.items()}
        return cls(**values)
