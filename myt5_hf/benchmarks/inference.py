"""`myt5 bench inference`: the inference time of MyT5 against ByT5, by language.

It times two checkpoints, or one model of random weights with several encodings. Both have the
same shape, so the difference comes from the lengths of the sequences.
"""

import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import fmean, median
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch

from myt5_hf.benchmarks.forcing import generate_lengths
from myt5_hf.benchmarks.settings import InferenceRecipe, Mode
from myt5_hf.benchmarks.timing import in_turn, seconds, spread
from myt5_hf.codec.codec import Codec, load_codec, utf8_codec
from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL, PAD_ID
from myt5_hf.data.columns import Example
from myt5_hf.data.parallel import read_parallel
from myt5_hf.data.text_lists import read_split
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import Override, as_plain, expand_path, load_recipe, without_paths
from myt5_hf.files.records import result_header
from myt5_hf.inventory.scripts import is_mostly_latin
from myt5_hf.model.batching import length_batches, pad_rows
from myt5_hf.model.creating import create_model
from myt5_hf.model.devices import (
    choose_device,
    describe_device,
    peak_memory_mb,
    prepare_for_inference,
    reset_peak_memory,
    synchronise,
    without_cudnn_attention,
)
from myt5_hf.model.loading import load_tokenizer, load_torch_model
from myt5_hf.resources import resource_path
from myt5_hf.tokenizer.plain import require_codec

if TYPE_CHECKING:
    from transformers import PreTrainedModel

Item = TypeVar("Item")
BASELINE = "utf8"
_WARM_UP_CHARACTERS = 40
_BATCH_TOKENS = 8192


class Contender(NamedTuple):
    """A model, and the codec that its text is encoded with."""

    model: "PreTrainedModel"
    codec: Codec


@dataclass(frozen=True)
class _Workload:
    """The examples of one language. `data` is `flores` or the name of a task."""

    data: str
    language: str
    examples: list[Example]


@dataclass(frozen=True)
class _Run:
    """The measurements of one pass over a workload. All but the memory are per example."""

    ms: float
    tokenizer_ms: float
    tokens: float
    peak_memory_mb: float | None


def load_inference_recipe(name_or_path: str, overrides: Sequence[Override]) -> InferenceRecipe:
    """Loads a shipped recipe or a YAML file, and applies the overrides, which must all count."""
    shipped = resource_path("training/recipes/benchmarks")
    recipe = load_recipe(InferenceRecipe, name_or_path, shipped, overrides)
    for override in overrides:
        key = override.partition("=")[0] if isinstance(override, str) else override[0]
        if getattr(recipe, key, None) is not None and (reason := _why_unused(key, recipe)):
            raise MyT5Error(f"the setting {key} would be ignored: {reason}")
    return recipe


def _why_unused(key: str, recipe: InferenceRecipe) -> str | None:
    """Why a setting has no effect in this recipe, and what to do. None if it has one."""
    if key in ("model", "baseline") and recipe.random_weights:
        return (
            "random weights are timed in place of checkpoints. Leave out --model and --baseline, "
            "or else --random-weights (for a recipe that has it, --set random_weights=false)"
        )
    if key in ("size", "byte_maps") and not recipe.random_weights:
        return "it is for --random-weights, and checkpoints have their own. Leave it out"
    if key in ("languages", "encoder_input") and not recipe.flores:
        return "it is for --flores. For the languages of tasks, use --set task_languages=[...]"
    if key in ("tasks", "task_languages") and not recipe.tasks_data:
        return "it is for --tasks-data. Give that too"
    return None


def benchmark_inference(recipe: InferenceRecipe) -> dict[str, Any]:
    """Times each encoding in each mode and language."""
    workloads = [*_flores_workloads(recipe), *_task_workloads(recipe)]
    contenders = _contenders(recipe)
    warm_up = [
        Example(example.input[:_WARM_UP_CHARACTERS], example.target[:_WARM_UP_CHARACTERS])
        for example in workloads[0].examples
    ]
    for mode, contender in product(recipe.modes, contenders.values()):
        _run(contender, warm_up, mode, recipe.batch_size)

    jobs = progress_bar(list(product(recipe.modes, workloads)), unit="language")
    rows = [_measure(contenders, workload, mode, recipe) for mode, workload in jobs]
    model = contenders[BASELINE].model
    return {
        **result_header("inference_benchmark"),
        "device": describe_device(model.device),
        "dtype": str(model.dtype).removeprefix("torch."),
        "parameters": model.num_parameters(),
        "recipe": without_paths(as_plain(recipe)),
        "summary": list(_summary(rows)),
        "rows": rows,
    }


def _flores_workloads(recipe: InferenceRecipe) -> Iterator[_Workload]:
    if not recipe.flores:
        return
    parallel = read_parallel(expand_path(recipe.flores), languages=recipe.languages)
    for language, lines in parallel.items():
        sentences = _evenly_spaced([line for line in lines if line.strip()], recipe.sentences)
        examples = []
        for sentence in sentences:
            encoder_input = sentence if recipe.encoder_input == "sentence" else " "
            examples.append(Example(encoder_input, sentence))
        yield _Workload("flores", language, examples)


def _task_workloads(recipe: InferenceRecipe) -> Iterator[_Workload]:
    if not recipe.tasks_data:
        return
    folder = Path(expand_path(recipe.tasks_data))
    for task in recipe.tasks:
        by_language = read_split(task, folder, "test", recipe.task_languages, task == "translation")
        if not by_language:
            raise MyT5Error(
                f"{folder} has no test files of {task} in these languages; choose tasks with --set tasks=[...]"
            )
        for language, examples in by_language.items():
            yield _Workload(task, language, _evenly_spaced(examples, recipe.sentences))


def _evenly_spaced(items: Sequence[Item], count: int) -> list[Item]:
    step = max(len(items) // count, 1)
    return list(items[::step][:count])


def _contenders(recipe: InferenceRecipe) -> dict[str, Contender]:
    """The contenders by the labels of their inventories, with the baseline first."""

    def prepared(model: "PreTrainedModel") -> "PreTrainedModel":
        return prepare_for_inference(model, recipe.device, recipe.dtype, recipe.compile)

    found = []
    if recipe.random_weights:
        with choose_device(recipe.device):  # a GPU draws the weights far sooner
            model = create_model(recipe.size, utf8_codec())
        model = prepared(model)
        found.append(Contender(model, utf8_codec()))
        for source in recipe.byte_maps:
            found.append(Contender(model, load_codec(expand_path(source))))
    else:
        for source in (str(recipe.baseline), str(recipe.model)):
            name = expand_path(source)
            model = prepared(load_torch_model(name))
            found.append(Contender(model, require_codec(load_tokenizer(name))))

    contenders = {contender.codec.maps.label: contender for contender in found}
    if len(contenders) < len(found) or next(iter(contenders)) != BASELINE:
        raise MyT5Error("the baseline must be a ByT5 checkpoint, and the others need inventories of different names")
    sizes = [contender.model.num_parameters() for contender in found]
    if len(set(sizes)) > 1:
        warnings.warn(
            f"the baseline has {sizes[0]:,} parameters and the model {sizes[1]:,}, so the speed-up does not come from "
            "the encoding alone",
            stacklevel=1,
        )
    return contenders


def _measure(
    contenders: dict[str, Contender],
    workload: _Workload,
    mode: Mode,
    recipe: InferenceRecipe,
) -> dict[str, Any]:
    """Times all contenders on one workload, and returns its row of the result."""
    runs_of: dict[str, list[_Run]] = {name: [] for name in contenders}
    for repeat in range(recipe.repeats):
        for name in in_turn(contenders, repeat):
            runs_of[name].append(_run(contenders[name], workload.examples, mode, recipe.batch_size))
    encodings = {}
    for name, runs in runs_of.items():
        encodings[name] = {
            "ms": spread([run.ms for run in runs]),
            "tokenizer_ms": median(run.tokenizer_ms for run in runs),
            "tokens": runs[0].tokens,
            "peak_memory_mb": max(run.peak_memory_mb or 0 for run in runs) or None,
        }

    # The script is judged on the side that is in the language itself.
    if workload.data in ("flores", "translation"):
        text = "".join(example.target for example in workload.examples)
    else:
        text = "".join(example.input for example in workload.examples)
    return {
        "data": workload.data,
        "mode": mode,
        "language": workload.language,
        "latin": is_mostly_latin(text),
        "encodings": encodings,
    }


@torch.inference_mode()
@without_cudnn_attention()
def _run(contender: Contender, examples: Sequence[Example], mode: Mode, batch_size: int) -> _Run:
    """Times one pass over the examples, with the tokenizer's work."""
    model, codec = contender
    reset_peak_memory(model.device)
    synchronise(model.device)
    started = time.perf_counter()
    inputs = codec.encode_ids([example.input for example in examples], (EOS_ID,))
    targets = codec.encode_ids([example.target for example in examples], (EOS_ID,))
    tokenizer_seconds = time.perf_counter() - started
    if mode == "generate":
        # Each output has its reference's length, so time does not depend on what a model says.
        settings = GenerationSettings(batch_size=batch_size)
        outputs = generate_lengths(model, inputs, list(map(len, targets)), settings)
        no_special_tokens = (b"",) * model.config.vocab_size
        tokenizer_seconds += seconds(codec.decode_rows, outputs, no_special_tokens, "ignore")
    else:
        _forward(model, inputs, targets, batch_size)
    synchronise(model.device)
    return _Run(
        ms=1000 * (time.perf_counter() - started) / len(examples),
        tokenizer_ms=1000 * tokenizer_seconds / len(examples),
        tokens=sum(map(len, inputs + targets)) / len(examples),
        peak_memory_mb=peak_memory_mb(model.device),
    )


def _forward(
    model: "PreTrainedModel",
    inputs: list[list[int]],
    targets: list[list[int]],
    batch_size: int,
) -> None:
    """The teacher-forced pass, in batches of similar lengths."""
    lengths = [len(source) + len(target) for source, target in zip(inputs, targets, strict=True)]
    for batch in length_batches(lengths, batch_size, _BATCH_TOKENS):
        ids, mask = pad_rows([inputs[index] for index in batch], PAD_ID, model.device)
        labels, _ = pad_rows([targets[index] for index in batch], IGNORED_LABEL, model.device)
        model(input_ids=ids, attention_mask=mask, labels=labels, use_cache=False)


def _summary(rows: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Yields mean times by script. A speed-up is a ratio of those means, as in the paper."""
    for data, mode in dict.fromkeys((row["data"], row["mode"]) for row in rows):
        own = [row for row in rows if row["data"] == data and row["mode"] == mode]
        groups = {
            "all": own,
            "Latin": [row for row in own if row["latin"]],
            "non-Latin": [row for row in own if not row["latin"]],
        }
        for group, members in groups.items():
            if not members:
                continue
            means = {}
            for name in members[0]["encodings"]:
                means[name] = fmean(row["encodings"][name]["ms"]["median"] for row in members)
            others = [name for name in means if name != BASELINE]
            yield {
                "data": data,
                "mode": mode,
                "group": group,
                "languages": len(members),
                "ms": means,
                "speedup": {name: means[BASELINE] / means[name] for name in others},
            }
