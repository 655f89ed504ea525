"""Benchmark the tokenizer, the pretraining pipeline, generation or the encodings' inference time."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import options
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import require
from myt5_hf.files.outputs import check_writable
from myt5_hf.reporting.cells import speedup_rows


def add_arguments(parser: ArgumentParser) -> None:
    subjects = parser.add_subparsers(required=True)
    tokenizer = subjects.add_parser("tokenizer", help="beside transformers' MyT5Tokenizer")
    options.add_flores(tokenizer)
    tokenizer.add_argument(
        "--rounds", type=options.positive, default=5, metavar="N", help="the median of so many is taken (default: 5)"
    )

    pipeline = subjects.add_parser("pipeline", help="raw text to corrupted batches, beside stock's tokenizer alone")
    pipeline.add_argument("--data", required=True, metavar="PATH", help="as for pretrain")
    options.add_languages(pipeline)
    options.add_encoding(pipeline)

    generate = subjects.add_parser("generate", help="beside transformers and CTranslate2, with random weights")
    options.add_flores(generate)
    generate.add_argument("--size", choices=options.SIZES, help="(default: small)")
    generate.add_argument("--contenders", type=options.names, metavar="A,B", help="the baseline first (default: all)")
    generate.add_argument("--sentences", type=options.positive, metavar="N", help="timed one at a time (default: 16)")
    generate.add_argument("--batches", type=int, choices=range(101), metavar="N", help="(default: 3)")
    generate.add_argument("--batch-size", type=options.positive, metavar="N", help="(default: 16)")
    generate.add_argument("--device", help="(default: the GPU if there is one)")
    for subject in (tokenizer, pipeline, generate):
        options.add_byte_maps(subject)

    inference = subjects.add_parser("inference", help="MyT5 against ByT5, by language")
    inference.add_argument("--recipe", default="default", metavar="R", help="paper-a40, cpu or a YAML file")
    inference.add_argument("--model", metavar="M", help="a MyT5 checkpoint")
    inference.add_argument("--baseline", metavar="M", help="a ByT5 checkpoint")
    inference.add_argument("--random-weights", action="store_true", default=None, help="in place of both")
    inference.add_argument("--size", choices=options.SIZES, help="with --random-weights")
    inference.add_argument("--byte-maps", action="append", metavar="F", help="with --random-weights; may be repeated")
    inference.add_argument("--flores", metavar="PATH", help="its folder or tar.gz, or any parallel files")
    inference.add_argument("--tasks-data", metavar="DIR", help="a folder in XTREME-UP's layout")
    inference.add_argument(
        "--modes", type=options.names, metavar="forward,generate", help="what to time (default: both)"
    )
    counts = {"--sentences": "for each language", "--batch-size": "in one pass", "--repeats": "of each timing"}
    for name, meaning in counts.items():
        inference.add_argument(name, type=options.positive, metavar="N", help=f"{meaning} (default: the recipe's)")
    options.add_languages(inference)
    options.add_runtime(inference, dtype=None)
    options.add_overrides(inference, "inference benchmark")
    handlers = {tokenizer: _tokenizer, pipeline: _pipeline, generate: _generate, inference: _inference}
    for subject, handler in handlers.items():
        options.add_result(subject)
        subject.set_defaults(benchmark=handler)


def run(args: Namespace) -> None:
    require("torch")
    check_writable(args.output, args.force)
    args.benchmark(args)


def _tokenizer(args: Namespace) -> None:
    from myt5_hf.benchmarks.tokenizer import benchmark_tokenizer
    from myt5_hf.data.parallel import read_parallel

    parallel = read_parallel(args.flores, args.split, args.languages, args.encoding)
    result = benchmark_tokenizer(
        [line for lines in parallel.values() for line in lines if line], args.byte_maps, args.rounds
    )
    deliver(args, result, result["rows"])


def _pipeline(args: Namespace) -> None:
    from myt5_hf.benchmarks.pipeline import benchmark_pipeline
    from myt5_hf.pretraining.recipe import DataSettings

    result = benchmark_pipeline(
        DataSettings(args.data, languages=args.languages, encoding=args.encoding), args.byte_maps
    )
    deliver(args, result, [{"figure": key.replace("_", " "), "value": result[key]} for key in list(result)[2:]])


def _generate(args: Namespace) -> None:
    from myt5_hf.benchmarks.generation import GenerateBenchmark, benchmark_generate
    from myt5_hf.data.parallel import read_parallel

    given = {name: getattr(args, name) for name in GenerateBenchmark.__dataclass_fields__}
    settings = GenerateBenchmark(**{name: value for name, value in given.items() if value is not None})
    result = benchmark_generate(read_parallel(args.flores, args.split, args.languages, args.encoding), settings)
    deliver(args, result, result["rows"], f"Random weights on {result['device']}; outputs held to the gold ones.")


def _inference(args: Namespace) -> None:
    from myt5_hf.benchmarks.inference import InferenceRecipe, benchmark_inference, load_inference_recipe

    flags = {name: getattr(args, name, None) for name in InferenceRecipe.__dataclass_fields__}
    result = benchmark_inference(load_inference_recipe(args.recipe, options.overrides(args, flags)))
    rows = [
        {key: row[key] for key in ("data", "mode", "language")} | {"encoding": name} | figures
        for row in result["rows"]
        for name, figures in row["encodings"].items()
    ]
    deliver(args, result, rows, speedup_rows(result), f"{result['dtype']} on {result['device']}")
