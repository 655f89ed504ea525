"""Show MYTE on a few sentences, or fine-tune myt5-mini, offline."""

import os
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass

from myt5_hf.cli.flags import add_flags
from myt5_hf.cli.printing import Printing, deliver
from myt5_hf.errors import MissingDependencyError, require


@dataclass(frozen=True, kw_only=True)
class _Demo(Printing):
    train: bool = False
    """Fine-tune `myt5-mini` to read dates, which takes a minute or less."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, _Demo)


def run(args: Namespace) -> None:
    """Shows the tour, or with `--train` fine-tunes `myt5-mini`."""
    if args.train:
        _train(args)
    else:
        _show(args)


def _train(args: Namespace) -> None:
    require("torch", "accelerate")
    import torch

    from myt5_hf.demo.dates import learn_dates

    if "OMP_NUM_THREADS" not in os.environ:
        # So small a model gains little from more threads, and on a busy machine they stall.
        torch.set_num_threads(1)
    result = learn_dates()
    opening = "myt5-mini, fine-tuned for {steps} steps ({seconds:.0f} s) on generated dates:"
    ending = "It is right on {right_pct:.1f}% of {unseen_inputs} inputs whose dates it has not seen."
    deliver(args, result, opening.format(**result), result["examples"], ending.format(**result))


def _show(args: Namespace) -> None:
    from myt5_hf.codec.backend import COMPILED
    from myt5_hf.demo.tour import round_trips, untrained_pass
    from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

    tokenizer = MyT5Tokenizer()
    rows = round_trips(tokenizer)
    model = None
    try:
        require("torch")
        model = untrained_pass(tokenizer)
        ending = (
            f"An untrained tiny model ({model['parameters']:,} parameters) read them as one batch: logits of shape "
            f"{tuple(model['logits_shape'])}, loss {model['loss']:.2f}. Random guessing among 384 ids gives a loss of "
            "5.95."
        )
    except MissingDependencyError as error:
        ending = f"The untrained tiny model was left out, because {error}."
    name = tokenizer.codec.maps.name
    core = "compiled" if COMPILED else "Python"
    opening = f"Model-written sentences, encoded and decoded with the inventory {name} on the {core} core:"
    result = {"inventory": name, "compiled": COMPILED, "sentences": rows, "model": model}
    deliver(args, result, opening, rows, ending)
