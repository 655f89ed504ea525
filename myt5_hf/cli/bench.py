"""Measure the speed of tokenizing, the data pipeline, fine-tuning, generation or inference, or check a GPU."""

import os
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from dataclasses import fields
from functools import partial

from myt5_hf.cli import options
from myt5_hf.cli.data_options import add_columns, add_quotes, data_options
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.outputs import check_writable, write_json
from myt5_hf.files.streams import STDIO
from myt5_hf.reporting.formatting import speedup_rows

_GPU_RESULT = "gpu-benchmark.json"


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the six benchmarks and their arguments."""
    subjects = parser.add_subparsers(required=True)
    add = subjects.add_parser
    _add_tokenizer(add("tokenizer", help="compare the tokenizer's speed with that of transformers' MyT5Tokenizer"))
    _add_pipeline(
        add(
            "pipeline",
            help="time the pretraining data pipeline, from raw text to batches, and compare it with tokenizing alone",
        )
    )
    _add_finetune(
        add("finetune", help="compare the speed of fine-tuning with that of plain Seq2SeqTrainer, on the mini model")
    )
    _add_generate(
        add("generate", help="compare the speed of generation with transformers and CTranslate2, using random weights")
    )
    _add_inference(add("inference", help="compare the inference time of MyT5 and ByT5 for each language"))
    _add_gpu(add("gpu", help="check that a GPU gives the CPU's results, and time it beside plain transformers"))
    for subject in subjects.choices.values():
        options.add_result(subject)
    subjects.choices["gpu"].set_defaults(output=_GPU_RESULT)


def run(args: Namespace) -> None:
    """Runs the chosen benchmark."""
    require("torch")
    check_writable(args.output, args.force)
    args.benchmark(args)


def _add_count(parser: ArgumentParser, flag: str, meaning: str, default: int | None = None) -> None:
    parser.add_argument(flag, type=options.positive, default=default, metavar="COUNT", help=meaning)


def _add_tokenizer(parser: ArgumentParser) -> None:
    parser.set_defaults(benchmark=_tokenizer)
    options.add_flores(parser)
    add_quotes(parser)
    _add_count(parser, "--rounds", "how many times to measure; the median is reported (default: 5)", default=5)
    options.add_byte_maps(parser)


def _tokenizer(args: Namespace) -> None:
    from myt5_hf.benchmarks.tokenizer import benchmark_tokenizer

    sentences = [line for lines in _parallel_text(args).values() for line in lines if line]
    result = benchmark_tokenizer(sentences, args.byte_maps, args.rounds)
    deliver(args, result, result["rows"])


def _parallel_text(args: Namespace) -> dict[str, list[str]]:
    from myt5_hf.data.parallel import read_parallel

    return read_parallel(args.flores, args.split, args.languages, args.encoding, quotes=args.quotes)


def _add_pipeline(parser: ArgumentParser) -> None:
    parser.set_defaults(benchmark=_pipeline)
    parser.add_argument(
        "--data", required=True, metavar="PATH", help="the text to read: a folder or file, as for `myt5 pretrain`"
    )
    options.add_languages(parser)
    options.add_encoding(parser)
    options.add_byte_maps(parser)


def _pipeline(args: Namespace) -> None:
    from myt5_hf.benchmarks.pipeline import benchmark_pipeline
    from myt5_hf.pretraining.recipe import DataSettings

    data = DataSettings(args.data, languages=args.languages, encoding=args.encoding)
    result = benchmark_pipeline(data, args.byte_maps)
    figures = [key for key in result if key not in ("kind", "format_version")]
    rows = [{"figure": key.replace("_", " "), "value": result[key]} for key in figures]
    deliver(args, result, rows)


def _add_finetune(parser: ArgumentParser) -> None:
    parser.set_defaults(benchmark=_finetune)
    parser.add_argument(
        "--data",
        required=True,
        metavar="PATH",
        help="the pairs of input and target to train on, as for `myt5 finetune`",
    )
    _add_count(parser, "--steps", "training steps per trainer and round (default: 16)", default=16)
    _add_count(parser, "--rounds", "how many times to measure; the median is reported (default: 3)", default=3)
    meaning = "the precisions to measure, separated by commas (default: both)"
    parser.add_argument("--precisions", type=options.names, default="fp32,bf16", metavar="fp32,bf16", help=meaning)
    add_columns(parser)
    options.add_languages(parser)


def _finetune(args: Namespace) -> None:
    require("accelerate")
    from myt5_hf.benchmarks.finetuning import benchmark_finetuning

    result = benchmark_finetuning(args.data, data_options(args), args.steps, args.rounds, args.precisions)
    note = (
        f"Examples per second with the {result['size']} model, on {result['device']}. plain is Seq2SeqTrainer with "
        "its defaults, and grouped is the same with examples batched by length."
    )
    deliver(args, result, result["rows"], note)


def _add_generate(parser: ArgumentParser) -> None:
    parser.set_defaults(benchmark=_generate)
    add = parser.add_argument
    options.add_flores(parser)
    add_quotes(parser)
    add("--size", choices=options.SIZES, help="the size of the model (default: small)")
    add(
        "--contenders",
        type=options.names,
        metavar="NAMES",
        help="the implementations to compare, separated by commas; the first is the baseline (default: all)",
    )
    _add_count(parser, "--sentences", "how many sentences to time one at a time (default: 16)")
    add("--batches", type=int, choices=range(101), metavar="COUNT", help="how many batches to time (default: 3)")
    _add_count(parser, "--batch-size", "(default: 16)")
    _add_count(parser, "--num-beams", "time beam search with so many beams (default: 1, greedy search)")
    add("--device", help="the device to run on, such as cpu or cuda (default: the GPU if there is one)")
    options.add_byte_maps(parser)


def _generate(args: Namespace) -> None:
    from myt5_hf.benchmarks.contenders import CONTENDERS
    from myt5_hf.benchmarks.generation import GenerateBenchmark, benchmark_generate

    if args.batches == 0 and args.batch_size:
        raise MyT5Error("--batch-size has no effect with --batches 0; leave one of them out")
    flags = {field.name: getattr(args, field.name) for field in fields(GenerateBenchmark)}
    given = {name: value for name, value in flags.items() if value is not None}
    forced = "equal its reference"
    if given.get("num_beams", 1) > 1:
        given.setdefault("contenders", [name for name in CONTENDERS if name != "drafts"])
        forced = f"the mean length of its batch's references, with {args.num_beams} beams"
    settings = GenerateBenchmark(**given)
    result = benchmark_generate(_parallel_text(args), settings)
    note = f"Random weights on {result['device']}; each output is forced to {forced}."
    deliver(args, result, result["rows"], note)


def _add_inference(parser: ArgumentParser) -> None:
    parser.set_defaults(benchmark=_inference)
    add = parser.add_argument
    add("--recipe", default="default", metavar="RECIPE", help="the benchmark's settings: paper-a40, cpu or a YAML file")
    add("--model", metavar="MODEL", help="the MyT5 checkpoint to time")
    add("--baseline", metavar="MODEL", help="the ByT5 checkpoint to compare it with")
    add(
        "--random-weights",
        action="store_true",
        default=None,
        help="time a model with random weights instead of --model and --baseline",
    )
    add("--size", choices=options.SIZES, help="the size of the model, with --random-weights")
    add(
        "--byte-maps",
        action="append",
        metavar="INVENTORY",
        help="an inventory to time, with --random-weights; may be repeated",
    )
    add("--flores", metavar="PATH", help="the parallel text: the folder or tar.gz of FLORES, or other parallel files")
    add("--tasks-data", metavar="DIR", help="also time the tasks in this folder, which has XTREME-UP's layout")
    meaning = "what to time: the forward pass, generation or both (default: both)"
    add("--modes", type=options.names, metavar="forward,generate", help=meaning)
    _add_count(parser, "--sentences", "sentences per language (default: from the recipe)")
    _add_count(parser, "--batch-size", "sentences per batch (default: from the recipe)")
    _add_count(parser, "--repeats", "how many times to measure; the median is reported (default: from the recipe)")
    options.add_languages(parser)
    options.add_runtime(parser, dtype=None)
    options.add_overrides(parser, "inference benchmark")


def _inference(args: Namespace) -> None:
    from myt5_hf.benchmarks import inference

    settings = [field.name for field in fields(inference.InferenceRecipe)]
    flags = {name: getattr(args, name, None) for name in settings}  # some settings have no flag
    recipe = inference.load_inference_recipe(args.recipe, options.overrides(args, flags))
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


def _add_gpu(parser: ArgumentParser) -> None:
    parser.set_defaults(benchmark=_gpu)
    parser.epilog = f"The result is saved after each part, by default to {_GPU_RESULT}."
    add = parser.add_argument
    add("--device", help="the device to check; cpu runs every part at the tiny size (default: the GPU)")
    add("--flores", metavar="PATH", help="time inference on FLORES or other parallel text (default: our own sentences)")
    add(
        "--compile",
        action=BooleanOptionalAction,
        help="also time what needs torch.compile, and so a C compiler (default: on CUDA)",
    )


def _gpu(args: Namespace) -> None:
    require("accelerate")
    from myt5_hf.benchmarks.gpu.run import TABLES, benchmark_gpu
    from myt5_hf.benchmarks.gpu.workload import Workload
    from myt5_hf.model.devices import choose_device

    device = choose_device(args.device)
    if device.type == "cpu" and not args.device:
        raise MyT5Error("torch sees no GPU; to try the benchmark at the tiny size, pass --device cpu")
    if args.flores and not os.path.exists(args.flores):
        raise MyT5Error(f"there is no file or folder {args.flores}")
    if args.output == STDIO:
        raise MyT5Error("the result is saved again after each part, so -o must be a file; --json prints it")
    path = args.output
    result = benchmark_gpu(Workload.on(device, args.flores, args.compile), partial(write_json, path, force=True))

    args.output = None  # it is saved already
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
