"""Upload a checkpoint's weights, tokenizer, settings and card to the Hub."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from myt5_hf.cli import options
from myt5_hf.cli.printing import deliver


def add_arguments(parser: ArgumentParser) -> None:
    """Declares the arguments of `myt5 push`."""
    parser.add_argument(
        "folder",
        type=Path,
        metavar="DIR",
        help="the folder to upload: a checkpoint, an adapter or an export",
    )
    parser.add_argument("repo", metavar="REPO", help="the Hub repository, such as you/my-model")
    parser.add_argument("--private", action="store_true", help="create the repository as private")
    parser.add_argument("--dry-run", action="store_true", help="list the files without uploading them")
    parser.add_argument("--token", help="your Hub access token (default: HF_TOKEN or the stored login)")
    options.add_json(parser)


def run(args: Namespace) -> None:
    """Pushes the checkpoint, and prints its files and the commit's URL."""
    from myt5_hf.publishing.pushing import push

    result = push(args.folder, args.repo, args.private, args.dry_run, args.token)
    files = [{"file": name, "bytes": size} for name, size in result["files"].items()]
    deliver(args, result, files, result["url"] or "This was a dry run, so nothing was uploaded.")
