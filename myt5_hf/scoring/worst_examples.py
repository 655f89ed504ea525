"""The examples that a model got most wrong, with the differences marked, for `evaluate --errors`."""

from collections.abc import Sequence

import regex

from myt5_hf.errors import require
from myt5_hf.files.records import Record
from myt5_hf.scoring.metrics import accepted_answers

# A letter with its marks. An accent that is marked alone would sit on the bracket before it.
_GRAPHEME = regex.compile(r"\X")


def wrong_examples(
    inputs: Sequence[str],
    predictions: Sequence[str],
    targets: Sequence[str],
) -> list[Record]:
    """Lists each prediction that equals none of its references, with the closest one.

    Examples are numbered from 1, and `edits` counts characters to insert, delete or replace.
    """
    require("rapidfuzz")
    from rapidfuzz.distance import Levenshtein

    wrong: list[Record] = []
    for number, (text, prediction, target) in enumerate(zip(inputs, predictions, targets, strict=True), 1):
        edits, closest = min((Levenshtein.distance(prediction, one), one) for one in accepted_answers(target))
        if edits:
            wrong.append(
                {"example": number, "edits": edits, "input": text, "target": closest, "prediction": prediction}
            )
    return wrong


def worst(wrong: Sequence[Record], count: int) -> list[Record]:
    """Takes the `count` examples with the most edits, and adds their `difference`."""
    chosen = sorted(wrong, key=lambda example: -example["edits"])[:count]
    return [example | {"difference": marked(example["target"], example["prediction"])} for example in chosen]


def marked(target: str, prediction: str) -> str:
    """Writes both as one text: `[-this-]` is only in the target, and `{+this+}` only in the prediction."""
    from rapidfuzz.distance import Levenshtein

    wanted = _GRAPHEME.findall(target)
    written = _GRAPHEME.findall(prediction)
    pieces = []
    for step in Levenshtein.opcodes(wanted, written):
        in_target = "".join(wanted[step.src_start : step.src_end])
        in_prediction = "".join(written[step.dest_start : step.dest_end])
        if step.tag == "equal":
            pieces.append(in_target)
            continue
        if in_target:
            pieces.append(f"[-{in_target}-]")
        if in_prediction:
            pieces.append(f"{{+{in_prediction}+}}")
    return "".join(pieces)
