"""Fill the <extra_id_N> gaps in a text."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import generation_options, options
from myt5_hf.cli.generation_options import generation_settings, load_for_inference
from myt5_hf.cli.printing import deliver
from myt5_hf.diagnostics import visible


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a pretrained checkpoint")
    parser.add_argument("text", metavar="TEXT", help="with gaps such as <extra_id_0>")
    generation_options.add_generation(parser)
    options.add_json(parser)
    parser.set_defaults(max_new_tokens=189)


def run(args: Namespace) -> None:
    model, tokenizer = load_for_inference(args)
    from myt5_hf.decoding.infill import infill

    filled = infill(model, tokenizer, args.text, **generation_settings(args, model))
    deliver(args, filled._asdict(), visible(filled.text))
