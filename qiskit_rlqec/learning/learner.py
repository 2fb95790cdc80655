"""What ``train_policy`` asks of a learning method. No torch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from .objective import Candidate
from .progress import Progress


class Learner(ABC):
    """A training run, cut into short pieces of work.

    The caller owns the clock, the progress line and the checkpoint. A learner never reads the
    time or a global random generator, so its seed and its ``state`` decide all that follows.

    Attributes:
        best: The best controller so far. It is valid at every moment, even after an
            interrupt in the middle of a piece.
        done: Whether the run has converged, or has done all that its settings ask.
    """

    best: Candidate
    done: bool

    @property
    def resumable(self) -> bool:
        """Whether ``state`` holds the last piece of work. If not, that would be done again."""
        return True

    @property
    def finalists(self) -> list[Candidate]:
        """``best``, and whatever else a thorough decoding might show to be better."""
        return [self.best]

    @abstractmethod
    def advance(self) -> None:
        """Do the next piece of work, of about a second or less. It may raise ``Stopped``."""

    def close(self) -> None:  # noqa: B027
        """End any work in the background. It is called however the run ends."""

    @abstractmethod
    def wrap_up(self) -> None:
        """The run is being cut short: quickly bring ``best`` up to date."""

    @abstractmethod
    def progress(self, seconds: float) -> Progress:
        """Where the run stands, stamped with the caller's clock."""

    @abstractmethod
    def weights(self) -> dict[str, np.ndarray]:
        """The networks, to be kept with the policy."""

    @abstractmethod
    def state(self) -> dict[str, np.ndarray]:
        """All that a new learner of the same problem and seed needs to go on from here."""

    @abstractmethod
    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state``."""
