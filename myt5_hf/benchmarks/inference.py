"""Inference time of MyT5 against ByT5, by language."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, median
from typing import Any, Literal, NamedTuple

import torch
from pydantic import PositiveInt
from tqdm import tqdm

from myt5_hf.benchmarks.timing import spread
from myt5_hf.codec.codec import Codec, load_codec, utf8_codec
from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL, PAD_ID
from myt5_hf.data.columns import Example
from myt5_hf.data.one_side import read_split
from myt5_hf.data.parallel import read_parallel
from myt5_hf.data.tasks import PAPER_TASKS, PaperTaskName
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import generate_ids
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import Settings, as_plain, expand_path, load_recipe, without_paths
from myt5_hf.files.records import result_header
from myt5_hf.inventory.scripts import is_mostly_latin
from myt5_hf.model.batching import length_batches, pad_rows
from myt5_hf.model.creating import create_model
from myt5_hf.model.devices import describe_device, peak_memory_mb, prepare_for_inference, reset_peak_memory, synchronise
from myt5_hf.model.loading import load_tokenizer, load_torch_model
from myt5_hf.model.sizes import SizeName
from myt5_hf.resources import resource_path
from myt5_hf.tokenizer.plain import require_codec

Task = PaperTaskName
Mode = Literal["forward", "generate"]
BASELINE = "utf8"


@dataclass(frozen=True)
class InferenceRecipe(Settings):
    random_weights: bool = False
    """Time one random model of `size` with each of `byte_maps` and UTF-8, in place of `model` and `baseline`."""
    size: SizeName = "small"
    """The shape of the random model."""
    byte_maps: list[str] = field(default_factory=lambda: ["bundled"])
    """The inventories to time it with."""
    model: str | None = None
    """A MyT5 checkpoint."""
    baseline: str | None = None
    """A ByT5 checkpoint."""
    flores: str | None = None
    """Parallel text."""
    languages: list[str] | None = None
    """Of the parallel text. None takes all."""
    encoder_input: Literal["space", "sentence"] = "space"
    """What the encoder reads for a FLORES sentence: one space, as in the paper, or the sentence itself."""
    tasks_data: str | None = None
    """A folder in XTREME-UP's layout."""
    tasks: list[Task] = field(default_factory=lambda: list(PAPER_TASKS))
    """Those of it to time."""
    task_languages: list[str] | None = None
    """None takes all."""
    modes: list[Mode] = field(default_factory=lambda: ["forward", "generate"])
    """The teacher-forced pass, and generation held to the reference's length."""
    sentences: PositiveInt = 16
    """For each language."""
    batch_size: PositiveInt = 16
    """The most sentences in one pass."""
    repeats: PositiveInt = 3
    """The median of so many is taken."""
    device: str | None = None
    """None takes the GPU if there is one."""
    dtype: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    """`auto` is bf16 where the hardware has it."""
    compile: bool = False
    """Use `torch.compile`."""

    def __post_init__(self) -> None:
        if not self.random_weights and not (self.model and self.baseline):
            raise ValueError("give --model and --baseline, or --random-weights")
        if not self.flores and not self.tasks_data:
            raise ValueError("give --flores, --tasks-data or both")


def load_inference_recipe(name_or_path: str, overrides: Sequence[str]) -> InferenceRecipe:
    return load_recipe(InferenceRecipe, name_or_path, resource_path("training/recipes/benchmarks"), overrides)


class Contender(NamedTuple):
    model: Any
    codec: Codec


def _contenders(recipe: InferenceRecipe) -> dict[str, Contender]:
    options = recipe.device, recipe.dtype, recipe.compile
    if recipe.random_weights:
        model = prepare_for_inference(create_model(recipe.size, utf8_codec()), *options)
        codecs = utf8_codec(), *(load_codec(expand_path(source)) for source in recipe.byte_maps)
        found = [Contender(model, codec) for codec in codecs]
    else:
        names = expand_path(str(recipe.baseline)), expand_path(str(recipe.model))
        found = [
            Contender(prepare_for_inference(load_torch_model(n), *options), require_codec(load_tokenizer(n)))
            for n in names
        ]
    contenders = {contender.codec.maps.label: contender for contender in found}
    if len(contenders) < len(found) or next(iter(contenders)) != BASELINE:
        raise MyT5Error("the baseline must be a ByT5 checkpoint, and the others need inventories of different names")
    return contenders


def _workloads(recipe: InferenceRecipe) -> Iterator[tuple[str, str, list[Example]]]:
    def spaced(items: Sequence[Any]) -> list[Any]:
        return list(items[:: max(len(items) // recipe.sentences, 1)][: recipe.sentences])

    if recipe.flores:
        for language, lines in read_parallel(expand_path(recipe.flores), languages=recipe.languages).items():
            chosen, whole = spaced([*filter(str.strip, lines)]), recipe.encoder_input == "sentence"
            yield "flores", language, [Example(line if whole else " ", line) for line in chosen]
    for task in recipe.tasks if recipe.tasks_data else ():
        data = Path(expand_path(str(recipe.tasks_data)))
        if not (examples := read_split(task, data, "test", recipe.task_languages, task == "translation")):
            raise MyT5Error(
                f"{data} has no test files of {task} in these languages; choose tasks with --set tasks=[...]"
            )
        yield from ((task, language, spaced(found)) for language, found in examples.items())


@torch.inference_mode()
def _run(contender: Contender, examples: Sequence[Example], mode: str, batch_size: int) -> dict[str, Any]:
    """Generation is held to each reference's length, so that time does not depend on what a model says."""
    model, codec = contender
    reset_peak_memory(model.device)
    synchronise(model.device)
    started = time.perf_counter()
    inputs, targets = (codec.encode_ids(texts, (EOS_ID,)) for texts in zip(*examples, strict=True))
    tokenizer_seconds = time.perf_counter() - started
    if mode == "generate":
        outputs = generate_ids(
            model, inputs, GenerationSettings(batch_size=batch_size), forced_lengths=[*map(len, targets)]
        )
        decoding = time.perf_counter()
        codec.decode_rows(outputs, (b"",) * model.config.vocab_size, "ignore")
        tokenizer_seconds += time.perf_counter() - decoding
    else:
        for batch in length_batches([len(a) + len(b) for a, b in zip(inputs, targets, strict=True)], batch_size, 8192):
            ids, mask = pad_rows([inputs[index] for index in batch], PAD_ID, model.device)
            labels = pad_rows([targets[index] for index in batch], IGNORED_LABEL, model.device)[0]
            model(input_ids=ids, attention_mask=mask, labels=labels, use_cache=False)
    synchronise(model.device)
    return {
        "ms": 1000 * (time.perf_counter() - started) / len(examples),
        "tokenizer_ms": 1000 * tokenizer_seconds / len(examples),
        "tokens": sum(map(len, inputs + targets)) / len(examples),
        "peak_memory_mb": peak_memory_mb(model.device),
    }


def benchmark_inference(recipe: InferenceRecipe) -> dict[str, Any]:
    workloads, contenders = list(_workloads(recipe)), _contenders(recipe)
    for mode in recipe.modes:
        for contender in contenders.values():
            _run(contender, [Example(a[:40], b[:40]) for a, b in workloads[0][2]], mode, recipe.batch_size)
    rows = []
    for mode, (data, language, examples) in tqdm([(m, w) for m in recipe.modes for w in workloads], unit="language"):
        runs: dict[str, list[dict[str, Any]]] = {name: [] for name in contenders}
        for repeat in range(recipe.repeats):  # interleaved, in alternating order, so that drift hits all alike
            for name in list(contenders)[:: -1 if repeat % 2 else 1]:
                runs[name].append(_run(contenders[name], examples, mode, recipe.batch_size))
        encodings = {
            name: {
                "ms": spread([run["ms"] for run in found]),
                "tokenizer_ms": median(run["tokenizer_ms"] for run in found),
                "tokens": found[0]["tokens"],
                "peak_memory_mb": max(run["peak_memory_mb"] or 0 for run in found) or None,
            }
            for name, found in runs.items()
        }
        text = "".join(example.target if data in ("flores", "translation") else example.input for example in examples)
        rows.append(
            {"data": data, "mode": mode, "language": language, "latin": is_mostly_latin(text), "encodings": encodings}
        )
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


def _summary(rows: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Speed-up is the ratio of mean times, as in the paper."""
    for data, mode in dict.fromkeys((row["data"], row["mode"]) for row in rows):
        for group, scripts in (("all", (True, False)), ("Latin", (True,)), ("non-Latin", (False,))):
            members = [r["encodings"] for r in rows if (r["data"], r["mode"]) == (data, mode) and r["latin"] in scripts]
            if members:
                means = {name: fmean(member[name]["ms"]["median"] for member in members) for name in members[0]}
                speedups = {name: means[BASELINE] / ms for name, ms in means.items() if name != BASELINE}
                yield {
                    "data": data,
                    "mode": mode,
                    "group": group,
                    "languages": len(members),
                    "ms": means,
                    "speedup": speedups,
                }
