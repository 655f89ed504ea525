"""The settings of `score`, `evaluate`, `parity` and `bpeb`."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from myt5_hf.codec.unicode_form import Normalising
from myt5_hf.data.options import Corrupting, TaskReading
from myt5_hf.data.tasks import TaskName
from myt5_hf.files.streams import PathLike
from myt5_hf.jobs.shared import Folder, Generating, InventoryChoice, ParallelReading, Replacing, Runtime
from myt5_hf.settings import NO_FLAG, Count, Flag

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

    from myt5_hf.data.in_memory import ParallelText, TaskData

Texts = Annotated[PathLike | Iterable[str], Flag(metavar="FILE")]


@dataclass(frozen=True, kw_only=True)
class Scoring(TaskReading):
    """What `score` and `evaluate` share."""

    metric: Annotated[str | None, Flag(metavar="NAME", type=str.lower)] = None
    """The metric: `chrf`, `chrf++`, `bleu`, `exact_match`, `cer`, `wer`, `macro_f1`, `token_f1` or `span_f1`. By
    default it is the task's, or the one that a model was fine-tuned for."""
    split: str = "test"
    """The split to read, if the data has several. With a validation share, any split but `train` means the rows that
    are held out."""


@dataclass(frozen=True)
class ScorePredictions(Scoring):
    """The settings of `score`."""

    predictions: Texts
    """The predictions: JSON Lines of `{"prediction": ...}`, a text file with one per line, or a file in the layout of
    the targets'.

    It may also be the texts themselves.
    """
    targets: Annotated["TaskData | Sequence[Path]", Flag("--gold", metavar="FILE", action="append")]
    """The targets: a task's data in one language, or a text file with one per line. Several files give several
    references.

    Several files must be `Path`s. It may also be a list with a text, or a list of references, for each prediction; or
    dicts or a `Dataset`.
    """
    _: KW_ONLY
    task: TaskName = "pairs"
    """The task, which decides how the targets are read, and the default metric."""
    prediction_column: Annotated[str | int | None, Flag(metavar="COLUMN", type=str)] = None
    """The column that has the predictions, if it is neither `prediction` nor that of the targets.

    It holds for the file of `against` too.
    """
    against: Texts | None = None
    """Another system's predictions, to compare with in a paired bootstrap test."""
    inputs: Texts | None = None
    """The inputs, if they are not beside the targets. The score for copying them unchanged is then reported too."""
    resamples: Count = 1000
    """The number of bootstrap samples for the confidence interval."""


@dataclass(frozen=True, kw_only=True)
class WithModel(Normalising):
    """For a measure that takes a loaded model as well as a name."""

    tokenizer: Annotated["PreTrainedTokenizerBase | None", NO_FLAG] = None
    """The model's tokenizer. It is needed only with a loaded model."""
    limit: Count | None = None
    """Use only this many examples or sentences, from the start of each language."""


@dataclass(frozen=True)
class Evaluate(Scoring, Corrupting, WithModel, Generating, Replacing):
    """The settings of `evaluate`."""

    model: Annotated["PathLike | PreTrainedModel", Flag(metavar="MODEL")]
    """The model to evaluate: a folder or Hub name.

    It may also be a loaded model.
    """
    data: Annotated["TaskData", Flag(metavar="PATH")]
    """The data to evaluate on, as for `finetune`."""
    _: KW_ONLY
    task: TaskName | None = None
    """The task. By default it is the one that the model was fine-tuned on."""
    predictions: Folder | None = None
    """Write the predictions to `<task>/<split>/<language>.jsonl` in this folder."""
    errors: Count | None = None
    """List this many of the worst examples, with the differences marked."""
    confidence: bool = False
    """Also score the surest outputs alone, and compare the model's probabilities with how often it is right."""


@dataclass(frozen=True)
class MeasureParity(ParallelReading, InventoryChoice):
    """The settings of `parity`."""

    data: Annotated["ParallelText", Flag("--flores", metavar="PATH")]
    """The parallel text: the folder or tar.gz of FLORES, other parallel files, or a pattern with `{language}`.

    It may also be a dict with a list of sentences for each language, or rows or a `Dataset` with a column for each.
    """
    _: KW_ONLY
    reference: Annotated[str | None, Flag(metavar="LANGUAGE")] = None
    """The language that the others are compared with. By default it is English."""
    compare: Annotated[Sequence[str], Flag(metavar="TOKENIZER")] = ()
    """Also measure a subword tokenizer: a `tokenizer.json` or a Hub name."""


@dataclass(frozen=True)
class MeasureBpeb(ParallelReading, WithModel, Runtime):
    """The settings of `bpeb`."""

    model: Annotated["PathLike | PreTrainedModel", Flag(metavar="MODEL")]
    """The MyT5 or ByT5 checkpoint to measure: a folder or Hub name.

    It may also be a loaded model.
    """
    data: Annotated["ParallelText", Flag("--flores", metavar="PATH")]
    """The parallel text, as for `parity`."""
    _: KW_ONLY
    reference: Annotated[str | None, Flag(metavar="LANGUAGE")] = None
    """Divide the loss by the number of UTF-8 bytes in this language. By default it is English."""
    unit: Literal["bits", "nats"] = "bits"
    """The unit of the loss. The paper uses nats."""
    encoder_text: Annotated[str | None, Flag(metavar="TEXT")] = None
    """What the encoder reads. By default it is a space, or nothing for a prefix LM."""
    batch_size: Count = 64
    """The most sentences in a batch."""
    batch_tokens: Count = 2048
    """The most tokens in a batch."""
    cache: Annotated[
        PathLike | bool,
        Flag("--cache", metavar="DIR"),
        Flag("--no-cache", action="store_false", help="do not read or write that cache"),
    ] = True
    """The folder in which finished languages are cached. By default it is under `~/.cache`.

    False uses no cache.
    """
