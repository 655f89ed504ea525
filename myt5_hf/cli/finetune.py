"""Fine-tune a MyT5, ByT5 or mT5 checkpoint."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.cli import data_options, options
from myt5_hf.cli.models import check_model, is_main_process, prepare_push
from myt5_hf.cli.printing import deliver

if TYPE_CHECKING:
    from myt5_hf.api.results import FinetuningResult


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    parser.add_argument(
        "--task",
        choices=options.TASKS,
        help="the task (default: the recipe's, or else pairs, which is for your own inputs and targets)",
    )
    parser.add_argument("--model", required=True, metavar="MODEL", help="the model to fine-tune: a folder or Hub name")
    parser.add_argument(
        "--data", required=True, type=Path, metavar="PATH", help="the training data: a folder, a file or a Hub dataset"
    )
    parser.add_argument(
        "--output",
        dest="folder",
        required=True,
        type=Path,
        metavar="DIR",
        help="the folder for the model and its checkpoints",
    )
    parser.add_argument(
        "--recipe",
        metavar="RECIPE",
        help="the training settings: a name such as tiny, mini or pronunciation, or a YAML file "
        "(default: the one that the model names, or else the paper's settings for the task)",
    )
    parser.add_argument(
        "--max-steps",
        type=options.positive,
        metavar="COUNT",
        help="train for this many steps (default: from the recipe)",
    )
    parser.add_argument(
        "--epochs", type=float, metavar="COUNT", help="train for this many epochs instead of a number of steps"
    )
    parser.add_argument(
        "--minutes",
        type=float,
        metavar="NUMBER",
        help="train for about this long instead of a number of steps; the schedule is fitted to it",
    )
    parser.add_argument(
        "--patience",
        type=options.positive,
        metavar="COUNT",
        help="stop early after this many validations in a row without a better score",
    )
    options.add_metric(parser)
    parser.add_argument(
        "--language-prefix",
        action=BooleanOptionalAction,
        help="start each input with its language, as in 'kor: ' (default: from the recipe)",
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="resume from the last checkpoint; more steps, epochs or minutes extend the run",
    )
    parser.add_argument(
        "--lora", action="store_true", help="train and save only a LoRA adapter, with gradient checkpointing on"
    )
    parser.add_argument(
        "--spelled",
        action=BooleanOptionalAction,
        help="write text letter by letter, without codes, for tasks that depend on spelling (default: from the "
        "checkpoint)",
    )
    options.add_normalise(parser)
    options.add_training_device(parser)
    data_options.add_task_data(parser)
    data_options.add_corrupt(parser)
    options.add_overrides(parser, "fine-tuning")
    options.add_hub(parser)
    options.add_pushing(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    """Fine-tunes, prints the saved step's validation scores, and pushes the model if asked."""
    from myt5_hf.api.training import finetune

    if args.push_to_hub is not None:
        check_model(args)  # before a repository is made
    push = prepare_push(args)
    results = finetune(
        args.model,
        args.data,
        output=args.folder,
        task=args.task,
        recipe=args.recipe,
        max_steps=args.max_steps,
        epochs=args.epochs,
        minutes=args.minutes,
        patience=args.patience,
        metric=args.metric,
        language_prefix=args.language_prefix,
        lora=args.lora,
        spelled=args.spelled,
        normalise=args.normalise,
        device=args.device,
        settings=args.set,
        resume=args.resume,
        hub=options.hub_arguments(args),
        **data_options.data_arguments(args),
    )
    if is_main_process():
        deliver(args, results, _validation_rows(results), _copying_note(results), _ending(results, args.folder))
    push()


def _copying_note(results: "FinetuningResult") -> str:
    from myt5_hf.scoring.metrics import copying_note

    if not results.validation:
        return ""
    return copying_note(results.metric, results.validation.score, results.validation.copy_score)


def _ending(results: "FinetuningResult", folder: Path) -> str:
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
