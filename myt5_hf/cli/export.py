"""Write a checkpoint as a folder that generates without torch."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from myt5_hf.cli import data_options, options
from myt5_hf.cli.generation_options import input_preparer
from myt5_hf.cli.models import check_model
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.outputs import check_writable


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a checkpoint or an adapter")
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to write it")
    parser.add_argument("--format", choices=("ctranslate2",), default="ctranslate2", help="(default: %(default)s)")
    parser.add_argument(
        "--dtype",
        choices=("fp32", "bf16", "int8"),
        default="fp32",
        help="int8 is faster and changes outputs (default: fp32)",
    )
    parser.add_argument("--check", metavar="FILE", help="inputs on which to count the outputs that change")
    data_options.add_model_inputs(parser)
    options.add_hub(parser)
    options.add_force(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    require("torch", "ctranslate2", *["sacrebleu"] * bool(args.check))
    check_writable(args.folder, args.force)
    checkpoint = check_model(args)
    texts = args.check and list(input_preparer(args, checkpoint)(args.check))
    if texts == []:
        raise MyT5Error(f"{args.check} has no inputs")
    from myt5_hf.publishing.export import export

    result = export(checkpoint, args.folder, args.dtype, args.force, texts)
    note = "" if args.dtype == "fp32" else f"{args.dtype} changes outputs; --check FILE says how many on your inputs."
    if check := result.get("check"):
        note = "{changed:,} of {inputs:,} outputs differ from fp32's; chrF against them {chrf:.1f}.".format(**check)
    deliver(args, result, f"Wrote {args.folder} ({args.dtype}).", note)
