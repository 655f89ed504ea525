"""Show MYTE on a few sentences and run a tiny untrained model, offline."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import options
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import MissingDependencyError, require


def add_arguments(parser: ArgumentParser) -> None:
    options.add_json(parser)


def run(args: Namespace) -> None:
    from myt5_hf.codec.backend import COMPILED
    from myt5_hf.measures.demo import round_trips, untrained_pass
    from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

    tokenizer = MyT5Tokenizer()
    rows, model = round_trips(tokenizer), None
    try:
        require("torch")
        model = untrained_pass(tokenizer)
        ending = (
            f"An untrained tiny model ({model['parameters']:,} parameters) took them as one batch: logits of shape "
            f"{tuple(model['logits_shape'])}, loss {model['loss']:.2f}. Guessing among 384 ids gives 5.95."
        )
    except MissingDependencyError as error:
        ending = f"The untrained tiny model was left out, because {error}."
    name, core = tokenizer.codec.maps.name, "compiled" if COMPILED else "Python"
    opening = f"Model-written sentences, encoded and decoded with the inventory {name} on the {core} core:"
    deliver(args, {"inventory": name, "compiled": COMPILED, "sentences": rows, "model": model}, opening, rows, ending)
