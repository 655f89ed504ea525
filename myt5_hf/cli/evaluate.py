"""Generate predictions for a dataset and score them."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.printing import SavingResult, deliver
from myt5_hf.diagnostics import visible
from myt5_hf.files.outputs import check_writable
from myt5_hf.jobs.measuring import Evaluate

if TYPE_CHECKING:
    from myt5_hf.api.results import Confidence, WrongExample


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, Evaluate, SavingResult, without=("num_return_sequences", "prefix", "word_scores"))


def run(args: Namespace) -> None:
    """Prints each language's score, and the averages."""
    from myt5_hf.api.evaluating import evaluate
    from myt5_hf.scoring.metrics import copying_note, metric_label, normalisation_note

    check_writable(args.result_file, args.force)
    result = evaluate(**given(args, Evaluate))

    averages = {
        "average": result.score,
        "low-resource average": result.low_resource_score,
        "ms per example": result.ms_per_example,
    }
    notes = [f"The metric is {metric_label(result.metric)}. Scores are percentages."]
    notes += [normalisation_note(result), copying_note(result.metric, result.score, result.copy_score)]
    if result.validation_share:
        notes.append(f"Only the rows that --validation-share {result.validation_share} holds out were scored.")
    if result.inputs_seen_in_training:
        notes.append(f"Inputs that the model was fine-tuned on: {result.inputs_seen_in_training:,}.")
    if result.not_averaged:
        notes.append(f"Code-switched, so left out of the averages: {', '.join(result.not_averaged)}")
    unknown = result.unknown_tokens
    if unknown and (unknown.inputs or unknown.targets):
        notes.append(
            f"<unk> is in {unknown.inputs:,} inputs and {unknown.targets:,} targets, so a perfect model "
            f"with this tokenizer would score {unknown.best_score:.2f}."
        )
    if result.errors is not None:
        notes += _error_paragraphs(result.errors)
    trust = _confidence_tables(result.confidence) if result.confidence else []
    deliver(args, result, [*result.languages], [averages], *trust, *notes, result.signature)


def _confidence_tables(confidence: "Confidence") -> list[Any]:
    return [
        [{"surest outputs": f"{row.percentage}%", "score": row.score} for row in confidence.surest],
        f"The model expects {confidence.stated:.1f}% of its outputs to be exactly right, and "
        f"{confidence.observed:.1f}% are. In groups by their probability:",
        [*confidence.bins],
    ]


def _error_paragraphs(errors: "list[WrongExample]") -> list[str]:
    if not errors:
        return ["Every prediction equals its target."]
    paragraphs = ["The worst examples. Text in [-…-] is only in the target, and text in {+…+} only in the prediction."]
    for error in errors:
        lines = [f"{error.language}, example {error.example:,}, edit distance {error.edits:,}"]
        lines += [f"  {key:12}{error[key]}" for key in ("input", "target", "prediction", "difference")]
        paragraphs.append("\n".join(map(visible, lines)))
    return paragraphs
