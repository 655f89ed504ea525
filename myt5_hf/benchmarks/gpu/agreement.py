"""Runs each job on the device, in fp32 and bf16, and compares its result with the CPU's in fp32.

The model is `myt5-mini`. It is trained, so its choices are clear, where random weights give near ties.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from myt5_hf.benchmarks.gpu.workload import Workload, texts
from myt5_hf.data.in_memory import corpus_files, task_files
from myt5_hf.decoding.generation import generate
from myt5_hf.files.records import Record, read_json
from myt5_hf.finetuning import run as finetuning
from myt5_hf.finetuning.best_checkpoint import checkpoint_folder, validations
from myt5_hf.finetuning.recipe import load_finetuning_recipe
from myt5_hf.hub.locations import mini_folder
from myt5_hf.model.devices import prepare_for_inference
from myt5_hf.model.loading import load_tokenizer, load_torch_model
from myt5_hf.model.run_folders import TRAINER_STATE
from myt5_hf.pretraining import run as pretraining
from myt5_hf.pretraining.recipe import load_pretraining_recipe
from myt5_hf.publishing.run_output import CHECKPOINTS_FOLDER
from myt5_hf.scoring.bpeb import sentence_losses

# The largest relative difference in a loss that is still rounding.
_LOSS_TOLERANCES = {"fp32": 1e-3, "bf16": 3e-2}
# The largest share of outputs that may differ. In bf16 a near tie can fall the other way.
_OUTPUT_TOLERANCES = {"fp32": 0.0, "bf16": 0.25}
_SEARCHES: dict[str, Record] = {"greedy": {"draft": False}, "drafts": {}, "beams": {"num_beams": 4}}
_STEPS = 2


def generation(workload: Workload) -> Iterator[Record]:
    """The share of outputs that differ, for each search, with the eager step and with the replayed one."""
    tokenizer = load_tokenizer(mini_folder())
    inputs = texts(min(workload.batch_size, 16))

    def outputs(device: str, dtype: str, compile: bool) -> dict[str, list[str]]:
        model = prepare_for_inference(load_torch_model(mini_folder()), device, dtype, compile)
        limit: Record = {"max_new_tokens": workload.new_tokens, "warn": False}
        return {name: generate(model, tokenizer, inputs, **limit, **search) for name, search in _SEARCHES.items()}

    expected = outputs("cpu", "fp32", False)
    for precision, tolerance in _OUTPUT_TOLERANCES.items():
        for step, compile in (("eager", False), ("--compile", True)):
            for search, found in outputs(str(workload.device), precision, compile).items():
                differing = sum(one != other for one, other in zip(found, expected[search], strict=True))
                yield _row(f"generation: {search}, {step}", precision, differing / len(inputs), tolerance)


def scoring(workload: Workload) -> Iterator[Record]:
    """The loss of each sentence, as `myt5 bpeb` computes it."""
    codec = load_tokenizer(mini_folder()).codec

    def losses(device: str, dtype: str) -> list[float]:
        model = prepare_for_inference(load_torch_model(mini_folder()), device, dtype)
        return sentence_losses(model, codec, texts(8), " ")

    expected = losses("cpu", "fp32")
    for precision in _LOSS_TOLERANCES:
        yield _loss_row("scoring", precision, losses(str(workload.device), precision), expected)


def training(workload: Workload) -> Iterator[Record]:
    """The validation loss after a few steps of each kind of training."""
    for job, train in (("pretraining", _pretrain), ("fine-tuning", _finetune)):
        with TemporaryDirectory() as folder:
            expected = train(Path(folder, "cpu"), {"run.device": "cpu", "run.precision": "fp32"})
            for precision in _LOSS_TOLERANCES:
                found = train(Path(folder, precision), {"run.device": str(workload.device), "run.precision": precision})
                yield _loss_row(job, precision, [found], [expected])


def _pretrain(output: Path, where: Record) -> float:
    settings = {"init_from": mini_folder(), "model.size": "mini", "steps": _STEPS, "run.validation_examples": 4}
    with corpus_files(texts(80)) as path:
        recipe = load_pretraining_recipe("debug", [*settings.items(), *where.items(), ("data.path", path)])
        return pretraining.pretrain(recipe, output)["validation"]["loss"]


def _finetune(output: Path, where: Record) -> float:
    # A GPU draws other random numbers, so there is no dropout.
    settings = {"steps": _STEPS, "batch_size": 8, "dropout": 0, "metric": "exact_match", "validation_examples": 4}
    recipe = load_finetuning_recipe("pairs", [*settings.items(), *where.items()])
    pairs = [(text, text[:8]) for text in texts(16)]
    with task_files({"train": pairs, "validation": pairs}) as path:
        finetuning.finetune(recipe, str(mini_folder()), path, output)
    state = read_json(checkpoint_folder(output / CHECKPOINTS_FOLDER, _STEPS) / TRAINER_STATE)
    return validations(state["log_history"])[-1]["eval_loss"]


def _loss_row(job: str, precision: str, found: Sequence[float], expected: Sequence[float]) -> Record:
    difference = sum(abs(one - other) for one, other in zip(found, expected, strict=True)) / sum(expected)
    return _row(job, precision, difference, _LOSS_TOLERANCES[precision])


def _row(job: str, precision: str, difference: float, tolerance: float) -> Record:
    return {
        "job": job,
        "precision": precision,
        "difference_pct": 100 * difference,
        "allowed_pct": 100 * tolerance,
        "agrees": difference <= tolerance,
    }
