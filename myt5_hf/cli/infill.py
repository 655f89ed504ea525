"""Fill the <extra_id_N> gaps in a text."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import generation_options, options
from myt5_hf.cli.generation_options import given_settings
from myt5_hf.cli.printing import deliver
from myt5_hf.diagnostics import visible


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments of `myt5 infill`."""
    parser.add_argument("model", metavar="MODEL", help="a pretrained checkpoint: a folder or Hub name")
    parser.add_argument("text", metavar="TEXT", help="the text to complete, with gaps such as <extra_id_0>")
    generation_options.add_generation(parser)
    options.add_json(parser)
    parser.set_defaults(max_new_tokens=189)  # the length of the targets in pretraining


def run(args: Namespace) -> None:
    """Prints the text with its gaps filled."""
    from myt5_hf.api.models import completed_settings, load_ready, open_checkpoint, seeded

    checkpoint = open_checkpoint(args.model, options.hub_arguments(args))
    checkpoint.require_torch_weights("this command")
    model, tokenizer = load_ready(checkpoint, args.device, args.dtype, args.compile)

    from myt5_hf.decoding.infill import infill

    settings = completed_settings(model, given_settings(args), args.checkpoint_settings)
    with seeded(model, settings, args.seed):
        filled = infill(model, tokenizer, args.text, **settings)
    deliver(args, filled._asdict(), visible(filled.text))
