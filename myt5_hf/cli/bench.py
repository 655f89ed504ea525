"""Benchmark the tokenizer, the pretraining pipeline, fine-tuning, generation or the encodings' inference time."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields

from myt5_hf.cli import options
from myt5_hf.cli.data_options import add_columns, add_quotes, data_options
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.outputs import check_writable
from myt5_hf.reporting.cells import speedup_rows


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the five benchmarks and their arguments."""
    subjects = parser.add_subparsers(required=True)
    add = subjects.add_parser
    _add_tokenizer(add("tokenizer", help="beside transformers' MyT5Tokenizer"))
    _add_pipeline(add("pipeline", help="raw text to corrupted batches, beside tokenizing alone"))
    _add_finetune(add("finetune", help="the mini model, beside plain Seq2SeqTrainer"))
    _add_generate(add("generate", help="beside transformers and CTranslate2, with random weights"))
    _add_inference(add("inference", help="MyT5 against ByT5, by language"))
    for subject in subjects.choices.values():
        options.add_result(subject)


def run(args: Namespace) -> None:
    """Runs the chosen benchmark."""
    require("torch")
    check_writable(args.output, args.force)
    args.benchmark(args)


def _add_count(parser: ArgumentParser, flag: str, meaning: str, default: int | None = None) -> None:
    parser.add_argument(flag, type=options.positive, default=default, metavar="N", help=meaning)


def _add_tokenizer(parser: ArgumentParser) -> None:
    parser.set_defaults(benchmark=_tokenizer)
    options.add_flores(parser)
    add_quotes(parser)
    _add_count(parser, "--rounds", "the median of so many is taken (default: 5)", default=5)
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
    parser.add_argument("--data", required=True, metavar="PATH", help="as for pretrain")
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
    parser.add_argument("--data", required=True, metavar="PATH", help="pairs, as for finetune")
    _add_count(parser, "--steps", "of each contender in each round (default: 16)", default=16)
    _add_count(parser, "--rounds", "the median of so many is taken (default: 3)", default=3)
    meaning = "a row for each (default: both)"
    parser.add_argument("--precisions", type=options.names, default="fp32,bf16", metavar="fp32,bf16", help=meaning)
    add_columns(parser)
    options.add_languages(parser)


def _finetune(args: Namespace) -> None:
    require("accelerate")
    from myt5_hf.benchmarks.finetuning import benchmark_finetuning

    result = benchmark_finetuning(args.data, data_options(args), args.steps, args.rounds, args.precisions)
    note = (
        f"Examples per second at the size {result['size']}, on {result['device']}. "
        "plain is Seq2SeqTrainer as it comes, and grouped is the same with batches of similar length."
    )
    deliver(args, result, result["rows"], note)


def _add_generate(parser: ArgumentParser) -> None:
    parser.set_defaults(benchmark=_generate)
    add = parser.add_argument
    options.add_flores(parser)
    add_quotes(parser)
    add("--size", choices=options.SIZES, help="(default: small)")
    add("--contenders", type=options.names, metavar="A,B", help="the baseline first (default: all)")
    _add_count(parser, "--sentences", "timed one at a time (default: 16)")
    add("--batches", type=int, choices=range(101), metavar="N", help="(default: 3)")
    _add_count(parser, "--batch-size", "(default: 16)")
    add("--device", help="(default: the GPU if there is one)")
    options.add_byte_maps(parser)


def _generate(args: Namespace) -> None:
    from myt5_hf.benchmarks.generation import GenerateBenchmark, benchmark_generate

    if args.batches == 0 and args.batch_size:
        raise MyT5Error("--batch-size has no effect with --batches 0; leave one of them out")
    flags = {field.name: getattr(args, field.name) for field in fields(GenerateBenchmark)}
    given = {name: value for name, value in flags.items() if value is not None}
    settings = GenerateBenchmark(**given)
    result = benchmark_generate(_parallel_text(args), settings)
    note = f"Random weights on {result['device']}; outputs are forced to be the references."
    deliver(args, result, result["rows"], note)


def _add_inference(parser: ArgumentParser) -> None:
    parser.set_defaults(benchmark=_inference)
    add = parser.add_argument
    add("--recipe", default="default", metavar="R", help="paper-a40, cpu or a YAML file")
    add("--model", metavar="M", help="a MyT5 checkpoint")
    add("--baseline", metavar="M", help="a ByT5 checkpoint")
    add("--random-weights", action="store_true", default=None, help="in place of both")
    add("--size", choices=options.SIZES, help="with --random-weights")
    add("--byte-maps", action="append", metavar="F", help="with --random-weights; may be repeated")
    add("--flores", metavar="PATH", help="its folder or tar.gz, or any parallel files")
    add("--tasks-data", metavar="DIR", help="a folder in XTREME-UP's layout")
    meaning = "what to time (default: both)"
    add("--modes", type=options.names, metavar="forward,generate", help=meaning)
    _add_count(parser, "--sentences", "for each language (default: the recipe's)")
    _add_count(parser, "--batch-size", "in one pass (default: the recipe's)")
    _add_count(parser, "--repeats", "of each timing (default: the recipe's)")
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
