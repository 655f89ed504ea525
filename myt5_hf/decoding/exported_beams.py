"""Makes beam search in CTranslate2 end where it ends in transformers.

Both libraries keep the same beams from step to step, but they stop by different rules. With k beams:

- CTranslate2 stops once k hypotheses have ended, however bad they are. A confident model's other
  beams end early, so the best beam is often lost before it ends.
- transformers stops once k have ended, and the best running beam scores no higher than the k-th best
  of them. `beam_rules.py` holds that rule.

CTranslate2 does not show its beams while it runs. But it can be told to run for exactly so many
steps, and it then returns all hypotheses that have ended and the best that are still running. Such a
"run" says whether transformers would stop at its last step.

Usually one run is enough, a little longer than the greedy output. If transformers would not stop
there, a longer run follows. If it may have stopped before the best hypothesis ended, a shorter run
settles that.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from myt5_hf.decoding.beam_rules import Beam, BeamRules
from myt5_hf.decoding.settings import GenerationSettings, Hypothesis

# Beams tend to end within so many steps after the greedy output.
_STEPS_PAST_GREEDY = 4


def search_beams(
    run: Callable[[list[int], int], list[list[Beam]]],
    greedy_lengths: Sequence[int],
    settings: GenerationSettings,
) -> list[list[Hypothesis]]:
    """The hypotheses that transformers would return for each input.

    Args:
        run: Takes the indices of some inputs and a number of steps, and returns each one's beams.
        greedy_lengths: The length of each input's greedy output.
        settings: The number of beams and of outputs, the length penalty and the limit.
    """
    searches = [_Search(settings, length + _STEPS_PAST_GREEDY) for length in greedy_lengths]
    unsettled = list(range(len(searches)))
    while unsettled:
        inputs_by_steps: dict[int, list[int]] = {}
        for index in unsettled:
            if steps := searches[index].next_run():
                inputs_by_steps.setdefault(steps, []).append(index)

        unsettled = []
        for steps, indices in inputs_by_steps.items():
            for index, beams in zip(indices, run(indices, steps), strict=True):
                searches[index].runs[steps] = beams
            unsettled += indices
    return [search.hypotheses() for search in searches]


class _Search:
    """What the runs so far have shown of one input's search. `runs` has their beams, by their steps."""

    def __init__(self, settings: GenerationSettings, expected_steps: int) -> None:
        self.runs: dict[int, list[Beam]] = {}
        self._settings = settings
        self._expected_steps = expected_steps
        self._rules = BeamRules(settings)
        self._known_to_continue: set[int] = set()

    def next_run(self) -> int | None:
        """The steps of the run that is needed next, or None once the result is certain."""
        limit = self._settings.max_new_tokens
        if not self.runs:
            return min(_rounded_up(self._expected_steps), limit)

        stop = self._first_known_stop()
        if stop is None:
            longest = max(self.runs)
            return self._doubtful_step_before(longest) or min(_rounded_up(longest + 1), limit)
        # An even earlier stop matters only if it comes before one of the best hypotheses has ended.
        return self._doubtful_step_before(max(beam.steps for beam in self._best(stop)))

    def hypotheses(self) -> list[Hypothesis]:
        """The result, best first."""
        stop = self._first_known_stop()
        assert stop is not None
        return self._rules.hypotheses(self._best(stop))

    def _first_known_stop(self) -> int | None:
        """The steps of the shortest run at whose end transformers would stop."""
        limit = self._settings.max_new_tokens
        stops = [steps for steps in self.runs if steps == limit or not self._continues_after(steps)]
        return min(stops, default=None)

    def _doubtful_step_before(self, end: int) -> int | None:
        """The last step at which transformers may have stopped, for all that the runs show.

        The last is taken because a run up to there also says much about the steps before it.
        """
        for step in reversed(range(1, end)):
            if step not in self.runs and not self._continues_after(step):
                return step
        return None

    def _continues_after(self, step: int) -> bool:
        """Whether transformers is sure to continue. The answer is exact for the last step of a run."""
        if step in self._known_to_continue:
            return True
        ended = (beam for beam in self.runs[max(self.runs)] if beam.has_ended and beam.steps <= step)
        if self._rules.is_over(ended, self._best_running(step), step):
            return False
        self._known_to_continue.add(step)
        return True

    def _best_running(self, step: int) -> float:
        """A lower bound on the log-probability of the best beam that was running after this step."""
        # A log-probability only falls as tokens are added. So a beam that was running at this step
        # had at least the log-probability then that it has at its end.
        best = -math.inf
        for beams in self.runs.values():
            for beam in beams:
                if len(beam.ids) >= step:
                    best = max(best, beam.log_probability)
        return best

    def _best(self, steps: int) -> list[Beam]:
        """The outputs of a search that stops after so many steps. Running beams count only at the limit."""
        is_at_limit = steps == self._settings.max_new_tokens
        beams = [beam for beam in self.runs[steps] if beam.has_ended or is_at_limit]
        return self._rules.returned(beams)


def _rounded_up(steps: int) -> int:
    """The next of 8, 12, 16, 24, 32, 48 and so on, so that inputs of similar lengths share a run."""
    power = 8
    while 3 * power // 2 < steps:
        power *= 2
    return power if steps <= power else 3 * power // 2
