"""Convert a checkpoint for CTranslate2, which generates without torch."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from myt5_hf.cli import data_options, options
from myt5_hf.cli.generation_options import input_preparer
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.outputs import check_writable
from myt5_hf.files.records import Record


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments of `myt5 export`."""
    add = parser.add_argument
    add("model", metavar="MODEL", help="the checkpoint or adapter to export")
    add("folder", type=Path, metavar="DIR", help="the folder to write")
    add(
        "--format",
        choices=("ctranslate2",),
        default="ctranslate2",
        help="the format to export to (default: %(default)s)",
    )
    add(
        "--dtype",
        choices=("fp32", "bf16", "int8"),
        default="fp32",
        help="the data type of the weights; int8 is faster, but changes some outputs (default: fp32)",
    )
    add(
        "--check",
        metavar="FILE",
        help="generate for the inputs in this file, and count the outputs that differ from those of fp32",
    )
    data_options.add_model_inputs(parser)
    options.add_hub(parser)
    options.add_force(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    """Exports the model, and says how far its outputs change."""
    from myt5_hf.api.models import open_checkpoint

    needed = ["torch", "ctranslate2"]
    if args.check:
        needed.append("sacrebleu")
    require(*needed)
    check_writable(args.folder, args.force)
    checkpoint = open_checkpoint(args.model, options.hub_arguments(args))

    texts = None
    if args.check:
        texts = list(input_preparer(args, checkpoint)(args.check))
        if not texts:
            raise MyT5Error(f"{args.check} has no inputs")

    from myt5_hf.publishing.export import export

    result = export(checkpoint, args.folder, args.dtype, args.force, texts)
    deliver(args, result, f"Wrote {args.folder} ({args.dtype}).", _note_on_changes(result))


def _note_on_changes(result: Record) -> str:
    if check := result.get("check"):
        changed = f"{check['changed']:,} of {check['inputs']:,} outputs differ from fp32's"
        return f"{changed}; chrF against them {check['chrf']:.1f}."
    if result["dtype"] != "fp32":
        return f"{result['dtype']} changes some outputs; pass --check FILE to count them on your inputs."
    return ""
