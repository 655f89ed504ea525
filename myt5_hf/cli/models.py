"""What the commands that take or train a model share: opening it, and `--push-to-hub`."""

import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.cli import options
from myt5_hf.diagnostics import logger

if TYPE_CHECKING:
    from myt5_hf.model.checkpoint import Checkpoint


def check_model(args: Namespace) -> "Checkpoint":
    """Opens the checkpoint `args.model`, so that a wrong name fails before anything slow begins."""
    from myt5_hf.api.models import open_checkpoint

    return open_checkpoint(args.model, options.hub_arguments(args))


def is_main_process() -> bool:
    """Whether this is the first process of a distributed run, or the only one."""
    return int(os.environ.get("RANK", 0)) == 0


def prepare_push(args: Namespace) -> Callable[[], None]:
    """Checks the access to the Hub now, and returns a function that pushes the trained model.

    That function does nothing without `--push-to-hub`, or outside the main process.
    """
    if args.push_to_hub is None or not is_main_process():
        return lambda: None
    from myt5_hf.publishing.pushing import prepare_repo, push

    output = Path(args.folder)
    token = getattr(args, "token", None)
    repo = prepare_repo(args.push_to_hub or output.resolve().name, args.private, token)

    def push_output() -> None:
        result = push(output, repo, args.private, token=token)
        logger.info("Pushed to %s", result["url"])

    return push_output
