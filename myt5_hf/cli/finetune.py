"""Fine-tune a MyT5, ByT5 or mT5 checkpoint."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.options import add_list_settings
from myt5_hf.cli.printing import Printing, deliver
from myt5_hf.jobs.training import Finetune
from myt5_hf.process import is_main_process

if TYPE_CHECKING:
    from myt5_hf.api.results import FinetuningResult


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, Finetune, Printing)
    add_list_settings(parser, "fine-tuning")


def run(args: Namespace) -> None:
    """Fine-tunes, and prints the saved step's validation scores."""
    from myt5_hf.api.training import finetune

    results = finetune(**given(args, Finetune))
    if is_main_process():
        deliver(args, results, _validation_rows(results), _copying_note(results), _ending(results, args.output))


def _copying_note(results: "FinetuningResult") -> str:
    from myt5_hf.scoring.metrics import copying_note

    if not results.validation:
        return ""
    return copying_note(results.metric, results.validation.score, results.validation.copy_score)


def _ending(results: "FinetuningResult", folder: str) -> str:
    if results.averaged_steps:
        return f"Saved the average of steps {', '.join(map(str, results.averaged_steps))} to {folder}."
    return f"Saved step {results.best_step} to {folder}."


def _validation_rows(results: "FinetuningResult") -> list[dict[str, object]]:
    if not results.validation:
        return []
    title = f"validation {results.metric}"
    normalised = results.validation.normalised_languages
    return [
        {"language": language, title: score, "normalised": normalised.get(language)}
        for language, score in results.validation.languages.items()
    ]
