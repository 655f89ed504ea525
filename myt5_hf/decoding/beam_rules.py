"""How transformers ranks beams, and when it ends their search. Both back ends follow it. Needs no torch."""

from collections.abc import Iterable
from dataclasses import dataclass

from myt5_hf.decoding.settings import GenerationSettings, Hypothesis


@dataclass(frozen=True)
class Beam:
    """An output that has reached its eos, or one that has not."""

    ids: list[int]
    """Without the eos."""
    log_probability: float
    has_ended: bool
    """Whether the eos follows the ids."""

    @property
    def steps(self) -> int:
        """How many steps it took, with the one for its eos."""
        return len(self.ids) + self.has_ended


class BeamRules:
    """The rules for one set of settings. A score is a log-probability divided by `steps ** length_penalty`."""

    def __init__(self, settings: GenerationSettings) -> None:
        self._settings = settings
        self._length_penalty = 1 if settings.length_penalty is None else settings.length_penalty

    def ranked(self, beams: Iterable[Beam]) -> list[Beam]:
        """The best of these beams, best first. There are at most `num_beams`."""
        return sorted(beams, key=self._score, reverse=True)[: self._settings.num_beams]

    def is_over(self, finished: Iterable[Beam], best_running: float, steps: int) -> bool:
        """Whether the search ends after so many steps, if the best running beam has this log-probability.

        It ends once `num_beams` have finished, and the running one scores no higher than any of them.
        """
        best = self.ranked(finished)
        if len(best) < self._settings.num_beams:
            return False
        return best_running / steps**self._length_penalty <= self._score(best[-1])

    def returned(self, beams: Iterable[Beam]) -> list[Beam]:
        """The beams that the user gets, best first."""
        return self.ranked(beams)[: self._settings.num_return_sequences]

    def hypotheses(self, beams: Iterable[Beam]) -> list[Hypothesis]:
        """The same, each with its score."""
        return [Hypothesis(beam.ids, self._score(beam)) for beam in self.returned(beams)]

    def _score(self, beam: Beam) -> float:
        return beam.log_probability / beam.steps**self._length_penalty
