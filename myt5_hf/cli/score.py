"""Score predictions against targets."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.printing import Printing, deliver
from myt5_hf.diagnostics import visible
from myt5_hf.jobs.measuring import ScorePredictions

if TYPE_CHECKING:
    from myt5_hf.api.results import Score

# The usual level for a p-value, and the one that matches a 95% interval.
_SIGNIFICANCE = 0.05
# A rule of thumb: the bootstrap underestimates the spread of a smaller sample.
_FEWEST_RELIABLE_EXAMPLES = 100


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, ScorePredictions, Printing)


def run(args: Namespace) -> None:
    """Prints the score, its confidence interval and its signature."""
    from myt5_hf.api.scores import score
    from myt5_hf.scoring.metrics import copying_note, metric_label, normalisation_note

    # A list of strings would be the targets themselves.
    args.targets = args.targets[0] if len(args.targets) == 1 else list(map(Path, args.targets))
    result = score(**given(args, ScorePredictions))

    low, high = result.interval
    summary = f"{result.score:.2f} ({metric_label(result.metric)}; 95% interval {low:.2f} to {high:.2f})"
    summary += f"  {result.signature}"
    notes = [normalisation_note(result), copying_note(result.metric, result.score, result.copy_score)]
    if result.character_f1 is not None:
        notes.append(f"Character F1: {result.character_f1:.2f}")
    if args.against:
        notes.append(_comparison(result, visible(args.against)))
    deliver(args, result, summary, *notes)


def _comparison(result: "Score", other_name: str) -> str:
    from myt5_hf.scoring.metrics import METRICS

    assert result.against_score is not None and result.difference_interval and result.p_value
    if result.p_value >= _SIGNIFICANCE:
        verdict = "The difference may be due to chance."
    elif METRICS[result.metric].is_better(result.score, result.against_score):
        verdict = f"The predictions are significantly better than {other_name}."
    else:
        verdict = f"The predictions are significantly worse than {other_name}."
    if result.p_value < _SIGNIFICANCE and result.examples < _FEWEST_RELIABLE_EXAMPLES:
        verdict += f" But with only {result.examples} examples, its size is uncertain, and the interval is too narrow."
    low, high = result.difference_interval
    return (
        f"{other_name} scores {result.against_score:.2f}. The difference is {result.difference:+.2f} "
        f"(95% interval {low:+.2f} to {high:+.2f}, p = {result.p_value:.3g}). {verdict}"
    )
