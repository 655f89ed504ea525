"""Times training and generation beside plain transformers, on random weights.

Contenders take turns in each round, after a first call that also compiles. What that call takes
beyond a later one is reported as the time to compile.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import torch
import transformers
from accelerate import Accelerator

from myt5_hf.benchmarks.finetuning import Contest
from myt5_hf.benchmarks.gpu.card import product_rate
from myt5_hf.benchmarks.gpu.workload import Workload, texts
from myt5_hf.benchmarks.inference import InferenceRecipe, benchmark_inference
from myt5_hf.benchmarks.sentences import SENTENCES
from myt5_hf.benchmarks.timing import device_seconds, in_turn, spread
from myt5_hf.data.in_memory import task_files
from myt5_hf.data.options import DataOptions
from myt5_hf.decoding.generation import generate
from myt5_hf.files.records import Record
from myt5_hf.finetuning.recipe import load_finetuning_recipe
from myt5_hf.model.creating import create_model, generation_config
from myt5_hf.model.devices import prepare_for_inference, without_cudnn_attention
from myt5_hf.model.out_of_memory import release_memory
from myt5_hf.optimising.gpu_stacks import use_gpu_stacks
from myt5_hf.optimising.optimisers import OPTIMISERS
from myt5_hf.optimising.run_setup import choose_mixed_precision, training_on, trains_on_cpu
from myt5_hf.pretraining.dry_run import batch_costs
from myt5_hf.pretraining.objectives import create_objective
from myt5_hf.pretraining.recipe import load_pretraining_recipe
from myt5_hf.pretraining.steps import train_step
from myt5_hf.reporting.formatting import speedup_rows
from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

# Does the work once, and gives its seconds.
_Contender = Callable[[], float]

# The speed-ups that `--compile` and `run.compile` must reach on an H100, and those that they aim at.
_TARGETS = {"pretraining": (1.8, 2.5), "fine-tuning": (1.5, 2.5), "generation": (4.0, 10.0), "static": (1.2, 2.0)}
# The plain layers need about 2 GB for each example of a pass, so this many fit a card of 24 GB.
_MICRO_BATCH_SIZE = 8


class _Times(NamedTuple):
    rounds: list[float]
    compile_seconds: float


def pretraining(workload: Workload) -> Iterator[Record]:
    """A step at the paper's lengths, with Adafactor. All contenders have the same micro-batches."""
    micro_batch_size = min(_MICRO_BATCH_SIZE, workload.batch_size)
    settings = {"objective.input_length": workload.most_tokens, "run.micro_batch_size": micro_batch_size}
    recipe = load_pretraining_recipe("small", list(settings.items()))
    objective = create_objective(recipe.objective)
    random = np.random.default_rng(0)
    batch = objective(random.integers(3, 250, (workload.batch_size, objective.example_length)), random)

    def ours(compile: bool) -> Callable[[], object]:
        model = _random_model(workload).train()
        use_gpu_stacks(model, compile, has_one_shape=True)
        optimiser = OPTIMISERS[recipe.optimiser.kind](model.parameters(), recipe.optimiser.learning_rate)
        model, optimiser = accelerator.prepare(model, optimiser)
        return without_cudnn_attention()(partial(train_step, model, optimiser, batch, 1, recipe, accelerator))

    plain_model = _as_stock(_random_model(workload)).train()
    plain_optimiser = transformers.Adafactor(plain_model.parameters())

    def plain() -> None:
        parts = (torch.from_numpy(batch[key]).split(micro_batch_size) for key in ("input_ids", "labels"))
        for inputs, labels in zip(*parts, strict=True):
            with torch.autocast(workload.device.type, torch.bfloat16, enabled=workload.precision == "bf16"):
                loss = plain_model(inputs.to(workload.device), labels=labels.to(workload.device), use_cache=False).loss
            loss.backward()
        plain_optimiser.step()
        plain_optimiser.zero_grad()

    with training_on(str(workload.device), {}):
        accelerator = Accelerator(cpu=trains_on_cpu(), mixed_precision=choose_mixed_precision(workload.precision))
        torch.backends.cuda.enable_cudnn_sdp(True)  # plain transformers keeps torch's own choice
        _, flops = batch_costs(plain_model.config, objective, batch, workload.batch_size)
        for name, compile in _training_modes(workload).items():
            contenders = {"plain": _timed(plain, workload), name: _timed(ours(compile), workload)}
            times = _contest(contenders, workload)
            row = _row("a pretraining step", name, "transformers with SDPA", times, "pretraining")
            yield row | {"card_rate_pct": 100 * flops / median(times[name].rounds) / product_rate(workload)}
            del contenders
            accelerator.free_memory()


def finetuning(workload: Workload) -> Iterator[Record]:
    """A step on spelled pairs of 50 to 400 tokens, with dropout, beside `Seq2SeqTrainer` as it comes."""
    batch_size = workload.batch_size // 2
    settings: Record = {"steps": workload.steps, "batch_size": batch_size, "run.micro_batch_size": batch_size}
    settings |= {"run.precision": workload.precision, "max_input_tokens": workload.most_tokens}
    recipe = load_finetuning_recipe("pairs", [*settings.items(), ("run.device", str(workload.device))])
    with task_files([(text, text) for text in texts(16 * batch_size, most_sentences=3)]) as path:
        contest = Contest(recipe, path, DataOptions(), workload.size)

    def step_seconds(contender: str, compile: bool) -> float:
        release_memory()
        return batch_size / contest.speed(contender, replace(recipe, run=replace(recipe.run, compile=compile)))

    for name, compile in _training_modes(workload).items():
        contenders = {"plain": partial(step_seconds, "plain", False), name: partial(step_seconds, "ours", compile)}
        times = _contest(contenders, replace(workload, rounds=min(workload.rounds, 2)))
        times[name] = times[name]._replace(compile_seconds=workload.steps * times[name].compile_seconds)
        yield _row("a fine-tuning step", name, "Seq2SeqTrainer", times, "fine-tuning")


def generation(workload: Workload) -> Iterator[Record]:
    """From texts to texts. Every output is made to run to the same length, and there are no drafts."""
    models = {name: _ready_model(workload, compile) for name, compile in (("default", False), ("--compile", True))}
    stock = _as_stock(_ready_model(workload, False))
    cases = {
        "one sentence": (1, 1),
        "four beams": (1, 4),
        f"a batch of {workload.batch_size}": (workload.batch_size, 1),
    }
    for case, (count, beams) in cases.items():
        contenders = {"plain": _stock_generation(stock, workload, count, num_beams=beams)}
        contenders |= {name: _our_generation(model, workload, count, beams) for name, model in models.items()}
        times = _contest(contenders, workload)
        for name in models:
            yield _row(f"generation: {case}", name, "model.generate", times, "generation", workload.new_tokens)


def static_generation(workload: Workload) -> Iterator[Record]:
    """One sentence, beside transformers at its fastest. On a GPU it compiles its step when the cache is static."""
    stock = _as_stock(_ready_model(workload, False))
    options = {"cache_implementation": "static", "disable_compile": not workload.compiles}
    contenders = {
        "plain": _stock_generation(stock, workload, 1, **options),
        "--compile": _our_generation(_ready_model(workload, True), workload, 1, 1),
    }
    times = _contest(contenders, workload)
    beside = "a static cache, compiled" if workload.compiles else "a static cache"
    yield _row("generation: one sentence", "--compile", beside, times, "static", workload.new_tokens)


def inference(workload: Workload) -> Iterator[Record]:
    """The paper's table: the forward pass over the same sentences in UTF-8 and in MYTE, at each size."""
    with TemporaryDirectory() as folder:
        own_text = Path(folder, "sentences.jsonl")
        # The paper's sentences are about three times as long as ours.
        row = {language: " ".join([sentence] * 3) for language, sentence in SENTENCES.items()}
        own_text.write_text(f"{json.dumps({'translation': row})}\n" * InferenceRecipe.sentences)
        for size in workload.inference_sizes:
            recipe = InferenceRecipe(
                random_weights=True,
                size=size,
                flores=workload.flores or str(own_text),
                modes=["forward"],
                sentences=min(InferenceRecipe.sentences, workload.batch_size),
                repeats=1 if workload.flores else workload.rounds,
                device=str(workload.device),
            )
            for summary in speedup_rows(benchmark_inference(recipe)):
                yield {"size": size} | {key: value for key, value in summary.items() if key not in ("data", "mode")}
            release_memory()


def _training_modes(workload: Workload) -> dict[str, bool]:
    if workload.compiles:
        return {"default": False, "run.compile": True}
    return {"default": False}


def _random_model(workload: Workload) -> transformers.PreTrainedModel:
    torch.manual_seed(0)
    with workload.device:
        return create_model(workload.size, dropout_rate=0.0)


def _ready_model(workload: Workload, compile: bool) -> transformers.PreTrainedModel:
    return prepare_for_inference(_random_model(workload), str(workload.device), workload.precision, compile)


def _as_stock(model: transformers.PreTrainedModel) -> transformers.PreTrainedModel:
    """The same weights in transformers' own class."""
    with model.device:
        stock = transformers.T5ForConditionalGeneration(model.config)
    stock.load_state_dict(model.state_dict())
    stock.generation_config = generation_config()
    return stock.to(model.dtype).train(model.training)


def _our_generation(model: transformers.PreTrainedModel, workload: Workload, count: int, beams: int) -> _Contender:
    lengths = {"min_new_tokens": workload.new_tokens, "max_new_tokens": workload.new_tokens}
    options = {"num_beams": beams, "draft": False, "warn": False, **lengths}
    return _timed(partial(generate, model, MyT5Tokenizer(), texts(count, 3), **options), workload)


def _stock_generation(
    model: transformers.PreTrainedModel, workload: Workload, count: int, **options: object
) -> _Contender:
    tokenizer = MyT5Tokenizer()
    lengths = {"min_new_tokens": workload.new_tokens, "max_new_tokens": workload.new_tokens, "max_length": None}

    def run() -> None:
        inputs = tokenizer(texts(count, 3), padding=True, return_tensors="pt").to(workload.device)
        tokenizer.batch_decode(model.generate(**inputs, **lengths, **options), skip_special_tokens=True)

    return _timed(run, workload)


def _timed(work: Callable[[], object], workload: Workload) -> _Contender:
    return lambda: device_seconds(work, workload.device)


def _contest(contenders: Mapping[str, _Contender], workload: Workload) -> dict[str, _Times]:
    first = {name: contender() for name, contender in contenders.items()}
    rounds: dict[str, list[float]] = {name: [] for name in contenders}
    for round_index in range(workload.rounds):
        for name in in_turn(contenders, round_index):
            rounds[name].append(contenders[name]())
    return {name: _Times(found, max(first[name] - median(found), 0.0)) for name, found in rounds.items()}


def _row(job: str, ours: str, beside: str, times: Mapping[str, _Times], target: str, tokens: int = 1) -> Record:
    """Times are per step, or in generation per token. The targets are those of the compiled paths."""
    floor, aim = (None, None) if ours == "default" else _TARGETS[target]
    plain_rounds = times["plain"].rounds
    return {
        "job": job,
        "ours": ours,
        "beside": beside,
        "ms": 1000 * median(times[ours].rounds) / tokens,
        "their_ms": 1000 * median(plain_rounds) / tokens,
        "speed_up": spread([theirs / own for theirs, own in zip(plain_rounds, times[ours].rounds, strict=True)]),
        "floor": floor,
        "aim": aim,
        "card_rate_pct": None,
        "compile_s": times[ours].compile_seconds,
        "their_compile_s": times["plain"].compile_seconds,
    }
