"""The base class of the pipeline's stages, with what a stage is given and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

from gnce.config.settings import Settings
from gnce.pipeline.resources import Resources
from gnce.storage.facts import Facts
from gnce.storage.state import StageRecord


@dataclass(frozen=True)
class Attempt:
    """One execution of a stage."""

    fingerprint: str
    """A hash of the stage's inputs. A killed attempt had the same one, so it can name checkpoints to resume from."""
    start_writing: Callable[[], None]
    """Removes the stage's last record, since its outputs are about to change and a kill may leave them half done."""


@dataclass(frozen=True)
class Result:
    """What a stage reports when it is done."""

    rows: int
    facts: Facts | None = None
    signature: str | None = None
    """A hash of the output, where the stage can compute one. If it is unchanged, later stages stay up to date."""
    more_tables: tuple[str, ...] = ()
    """The tables that it replaced this time, beside those in `Stage.tables`."""


@dataclass(frozen=True)
class Stage(ABC):
    """A step of the pipeline. Its fields are its inputs, beside the results of the stages that it `needs`."""

    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]] = ()
    tables: ClassVar[tuple[str, ...]] = ()
    """The Delta tables that it replaces."""
    checks_first: ClassVar[bool] = False
    """Whether it calls `Attempt.start_writing` itself, so that its last result still holds if it refuses its input."""

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        """Return the stage with the inputs that `gnce run` gives it."""
        return cls()

    def depends_on(self, resources: Resources) -> object:
        """Return the inputs that decide the result, as JSON values or settings. The stage runs again when they change.

        Work directories hold a hash of this value, so a change to its form makes the stage run again in all of them.
        """
        return None

    def is_obsolete(self, record: StageRecord) -> bool:
        """Return whether an earlier release wrote something that must be made anew, though the inputs are the same."""
        return False

    @abstractmethod
    def run(self, resources: Resources, attempt: Attempt) -> Result: ...
