"""Show what a model would be trained on, and what was detected in the files."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from typing import Annotated

from myt5_hf.cli.flags import add_flags, settings_from
from myt5_hf.cli.printing import json_line
from myt5_hf.data.options import Corrupting, DataOptions, TaskReading
from myt5_hf.data.tasks import Answers, TaskName
from myt5_hf.diagnostics import show
from myt5_hf.jobs.shared import HubToken
from myt5_hf.settings import Count, Flag


@dataclass(frozen=True, kw_only=True)
class _Examples(TaskReading, Corrupting, HubToken):
    data: Annotated[str, Flag("data", metavar="PATH")]
    """The data to show: a file, a pattern, a folder or a Hub dataset."""
    task: TaskName = "pairs"
    """The task. `pairs` is for your own inputs and targets."""
    split: str = "train"
    """The split to show. A single file serves as any."""
    limit: Count | None = None
    """Print only this many examples, from the start of each language."""
    no_prefix: bool = False
    """Leave out the translation prefix, like `--set target_language_prefix=false` in `finetune`."""
    language_prefix: bool = False
    """Start each input with its language, as in `kor: `."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, _Examples)


def run(args: Namespace) -> None:
    """Prints the examples as JSON Lines, and then logs a summary of the files."""
    from myt5_hf.data.examples import open_split, require_parts
    from myt5_hf.data.prefixes import assign_language_prefixes, assign_prefixes

    settings = settings_from(args, _Examples)
    split = open_split(settings.task, settings.data, settings.split, DataOptions.of(settings))
    require_parts(split, settings.data, settings.languages)
    if settings.language_prefix:
        assign_language_prefixes(split)
    elif settings.task == "translation" and not settings.no_prefix:
        assign_prefixes(split)
    for part in split.parts:
        # All examples are read even with a limit, so that the summary's counts are true.
        for index, example in enumerate(split.examples(part)):
            if settings.limit is not None and index >= settings.limit:
                continue
            record = {"language": part.name, **example._asdict()}
            if isinstance(example.target, Answers) and len(example.target.accepted) > 1:
                record["references"] = example.target.accepted
            print(json_line(record))
    show(split.summary())
