"""What all code may ask of a model's rates, whether they are tables or the Potts formula."""

from abc import ABC, abstractmethod

MoveGroups = tuple[tuple[str, tuple[int, ...]], ...]  # a name, and the declared moves under it


class Rates(ABC):
    states: tuple[str, ...]  # their names, if they have any
    hop_owner: str
    move_groups: MoveGroups
    sites_interact: bool  # some move has two sites, or a rate that its neighbours change

    @property
    @abstractmethod
    def state_count(self) -> int: ...

    @property
    def move_count(self) -> int:
        """The moves that the model declares."""
        return len({move for _, moves in self.move_groups for move in moves})

    @property
    @abstractmethod
    def has_pair_moves(self) -> bool: ...

    @property
    @abstractmethod
    def moves_in_any_order(self) -> bool:
        """Whether all moves have one site, and no neighbourhood switches one off."""

    @property
    @abstractmethod
    def conflict_bonds(self) -> int:
        """The moves of two cells can interfere if the cells are at most so many bonds apart."""

    @property
    @abstractmethod
    def largest_rate(self) -> float:
        """One over the model's shortest time."""

    @property
    @abstractmethod
    def smallest_rate(self) -> float:
        """Of those above 0."""

    @property
    @abstractmethod
    def most_site_rate(self) -> float:
        """A bound on the rate at which the moves anchored at one site happen."""

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """Equal for two declarations of one process, up to rounding. Seeds depend on it."""
