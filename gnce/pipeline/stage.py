"""What a stage is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

from gnce.config.settings import Settings
from gnce.pipeline.resources import Resources
from gnce.storage.facts import Facts


@dataclass(frozen=True)
class Attempt:
    """One running of a stage."""

    fingerprint: str
    """Of its inputs. An attempt that was killed had the same one, so it can name work to go on from."""
    start_writing: Callable[[], None]
    """Removes the stage's last record, since its outputs are about to change and a kill may leave them half done."""


@dataclass(frozen=True)
class Result:
    rows: int
    facts: Facts | None = None
    signature: str | None = None
    """Of the content, where a stage can tell it. If it is unchanged, later stages stay up to date."""
    more_tables: tuple[str, ...] = ()
    """Those that it replaced this time, beside the stage's own."""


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
        """The stage as `gnce run` has it."""
        return cls()

    def depends_on(self, resources: Resources) -> object:
        """The inputs on which its result depends, as JSON or settings. It runs again when they change.

        Work directories hold a digest of this, so a change to it makes the stage run again in all of them.
        """
        return None

    @abstractmethod
    def run(self, resources: Resources, attempt: Attempt) -> Result: ...
