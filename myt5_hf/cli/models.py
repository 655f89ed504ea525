"""Loads and pushes models as the options say."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.cli import options

if TYPE_CHECKING:
    from myt5_hf.model.checkpoint import Checkpoint


def check_model(args: Namespace) -> "Checkpoint":
    from myt5_hf.api.models import open_checkpoint

    return open_checkpoint(args.model, options.hub_arguments(args))


def is_main_process() -> bool:
    return int(os.environ.get("RANK", 0)) == 0


def prepare_push(args: Namespace) -> Callable[[], None]:
    """Checks the access now, and returns what pushes the output once training is done."""
    if args.push_to_hub is None or not is_main_process():
        return lambda: None
    from myt5_hf.publishing.transfer import prepare_repo, push

    output, token = Path(args.folder), getattr(args, "token", None)
    repo = prepare_repo(args.push_to_hub or output.resolve().name, args.private, token)
    return lambda: print(f"Pushed to {push(output, repo, args.private, token=token)['url']}", file=sys.stderr)
