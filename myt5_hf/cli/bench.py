"""Measure the speed of tokenizing, the data pipeline, fine-tuning, generation or inference, or check a GPU."""

import os
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from myt5_hf.benchmarks import settings as kinds
from myt5_hf.cli.flags import add_flags, given, settings_from
from myt5_hf.cli.options import add_list_settings
from myt5_hf.cli.printing import SavingResult, deliver
from myt5_hf.data.options import DataOptions
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.outputs import check_writable, write_json
from myt5_hf.files.streams import STDIO
from myt5_hf.files.table import FileSettings
from myt5_hf.jobs.shared import WithRecipe
from myt5_hf.reporting.formatting import speedup_rows
from myt5_hf.settings import Flag

_GPU_RESULT = "gpu-benchmark.json"


@dataclass(frozen=True, kw_only=True)
class _InferenceChoice(WithRecipe):
    recipe: Annotated[str, Flag(metavar="RECIPE")] = "default"
    """The benchmark's settings: `paper-a40`, `cpu` or a YAML file. They take the place of the defaults below."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    subjects = parser.add_subparsers(required=True)
    for name, benchmark, classes in (
        ("tokenizer", _tokenizer, [kinds.TokenizerBenchmark]),
        ("pipeline", _pipeline, [kinds.PipelineBenchmark]),
        ("finetune", _finetune, [kinds.FinetuningBenchmark]),
        ("generate", _generate, [kinds.TimedText, kinds.GenerateBenchmark]),
        ("inference", _inference, [_InferenceChoice, kinds.InferenceRecipe]),
        ("gpu", _gpu, [kinds.GpuBenchmark]),
    ):
        subject = subjects.add_parser(name, help=benchmark.__doc__, description=benchmark.__doc__)
        add_flags(subject, *classes, SavingResult)
        subject.set_defaults(benchmark=benchmark)
    add_list_settings(subjects.choices["inference"], "inference benchmark")
    subjects.choices["gpu"].set_defaults(result_file=_GPU_RESULT)
    subjects.choices["gpu"].epilog = f"The result is saved after each part, by default to {_GPU_RESULT}."


def run(args: Namespace) -> None:
    """Runs the chosen benchmark."""
    require("torch")
    check_writable(args.result_file, args.force)
    args.benchmark(args)


def _tokenizer(args: Namespace) -> None:
    """Compare the tokenizer's speed with that of transformers' MyT5Tokenizer."""
    from myt5_hf.benchmarks.tokenizer import benchmark_tokenizer

    sentences = [line for lines in _parallel_text(args).values() for line in lines if line]
    result = benchmark_tokenizer(sentences, args.byte_maps, settings_from(args, kinds.TokenizerBenchmark).rounds)
    deliver(args, result, result["rows"])


def _parallel_text(args: Namespace) -> dict[str, list[str]]:
    from myt5_hf.data.parallel import read_parallel

    text = settings_from(args, kinds.TimedText)
    return read_parallel(text.flores, text.split, text.languages, text.encoding, quotes=text.quotes)


def _pipeline(args: Namespace) -> None:
    """Time the pretraining data pipeline, from raw text to batches, and compare it with tokenizing alone."""
    from myt5_hf.benchmarks.pipeline import benchmark_pipeline
    from myt5_hf.pretraining.recipe import DataSettings

    data = DataSettings(args.data, languages=args.languages, **given(args, FileSettings))
    result = benchmark_pipeline(data, args.byte_maps)
    figures = [key for key in result if key not in ("kind", "format_version")]
    rows = [{"figure": key.replace("_", " "), "value": result[key]} for key in figures]
    deliver(args, result, rows)


def _finetune(args: Namespace) -> None:
    """Compare the speed of fine-tuning with that of plain Seq2SeqTrainer, on the mini model."""
    require("accelerate")
    from myt5_hf.benchmarks.finetuning import benchmark_finetuning

    settings = settings_from(args, kinds.FinetuningBenchmark)
    options = DataOptions.of(settings)
    result = benchmark_finetuning(settings.data, options, settings.steps, settings.rounds, settings.precisions)
    note = (
        f"Examples per second with the {result['size']} model, on {result['device']}. plain is Seq2SeqTrainer with "
        "its defaults, and grouped is the same with examples batched by length."
    )
    deliver(args, result, result["rows"], note)


def _generate(args: Namespace) -> None:
    """Compare the speed of generation with transformers and CTranslate2, using random weights."""
    from myt5_hf.benchmarks.generation import benchmark_generate

    if args.batches == 0 and args.batch_size:
        raise MyT5Error("--batch-size has no effect with --batches 0; leave one of them out")
    chosen = given(args, kinds.GenerateBenchmark)
    forced = "equal its reference"
    if chosen.get("num_beams", 1) > 1:
        chosen.setdefault("contenders", [name for name in kinds.CONTENDERS if name != "drafts"])
        forced = f"the mean length of its batch's references, with {args.num_beams} beams"
    settings = kinds.GenerateBenchmark(**chosen)
    result = benchmark_generate(_parallel_text(args), settings)
    note = f"Random weights on {result['device']}; each output is forced to {forced}."
    deliver(args, result, result["rows"], note)


def _inference(args: Namespace) -> None:
    """Compare the inference time of MyT5 and ByT5 for each language."""
    from myt5_hf.benchmarks import inference

    choice = settings_from(args, _InferenceChoice)
    overrides = [*choice.overrides(), *given(args, kinds.InferenceRecipe).items()]
    recipe = inference.load_inference_recipe(choice.recipe, overrides)
    result = inference.benchmark_inference(recipe)
    rows = []
    for row in result["rows"]:
        workload = {key: row[key] for key in ("data", "mode", "language")}
        for name, figures in row["encodings"].items():
            rows.append({**workload, "encoding": name, **figures})
    timed = f"{recipe.model} against {recipe.baseline}"
    if recipe.random_weights:
        timed = f"Random weights of size {recipe.size}"
    note = f"{timed}, in {result['dtype']} on {result['device']}"
    deliver(args, result, rows, speedup_rows(result), note)


def _gpu(args: Namespace) -> None:
    """Check that a GPU gives the CPU's results, and time it beside plain transformers."""
    require("accelerate")
    from myt5_hf.benchmarks.gpu.run import TABLES, benchmark_gpu
    from myt5_hf.benchmarks.gpu.workload import Workload
    from myt5_hf.model.devices import choose_device

    device = choose_device(args.device)
    if device.type == "cpu" and not args.device:
        raise MyT5Error("torch sees no GPU; to try the benchmark at the tiny size, pass --device cpu")
    if args.flores and not os.path.exists(args.flores):
        raise MyT5Error(f"there is no file or folder {args.flores}")
    if args.result_file == STDIO:
        raise MyT5Error("the result is saved again after each part, so -o must be a file; --json prints it")
    path = args.result_file
    result = benchmark_gpu(Workload.on(device, args.flores, args.compile), partial(write_json, path, force=True))

    args.result_file = None  # it is saved already
    failed = [part for part in result["parts"] if part["error"]]
    notes = [f"{part['name']} warned: {text}" for part in result["parts"] for text in part["warnings"]]
    notes += [f"{part['name']} failed: {part['error']}" for part in failed]
    ending = (
        f"{result['device']}; speeds are for random weights of size {result['size']} in {result['precision']}, per "
        f"step or per token. Floors and aims are for an H100. The result is in {path}."
    )
    deliver(args, result, *(result[table] for table in TABLES), *notes, ending)
    disagreeing = [row for row in result["agreement"] if not row["agrees"]]
    if failed or disagreeing:
        raise MyT5Error(
            f"{len(failed)} parts failed, and {len(disagreeing)} results disagree with the CPU's; see {path}"
        )
