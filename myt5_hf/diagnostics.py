"""What the package tells the user while it works: summaries, progress bars and notes.

Messages go through the logger `myt5_hf`, and by default to standard error. A program silences them, and the
progress bars too, with `logging.getLogger("myt5_hf").setLevel(logging.WARNING)`. It captures them by adding a
handler to that logger. What may be a mistake is a Python warning instead, which the `warnings` module controls.
"""

import logging
import re
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, cast

if TYPE_CHECKING:
    from tqdm import tqdm

Item = TypeVar("Item")

_CONTROLS = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029]")
_LISTED_FILES = 20
_SECONDS_BETWEEN_LOGGED_BARS = 10

logger = logging.getLogger("myt5_hf")


class _DefaultHandler(logging.Handler):
    """Writes to standard error, unless the program has said where the messages go."""

    def emit(self, record: logging.LogRecord) -> None:
        if len(logger.handlers) > 1 or _root_logger_prints():
            return
        line = visible(record.getMessage())
        if tqdm_module := sys.modules.get("tqdm"):
            tqdm_module.tqdm.write(line, sys.stderr)  # above a progress bar, not through it
        else:
            print(line, file=sys.stderr)


def _root_logger_prints() -> bool:
    streams = (getattr(handler, "stream", None) for handler in logging.getLogger().handlers)
    return logger.propagate and any(stream in (sys.stderr, sys.stdout) for stream in streams)


logger.addHandler(_DefaultHandler())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


def is_quiet() -> bool:
    """Whether the user has silenced summaries and progress bars."""
    return not logger.isEnabledFor(logging.INFO)


def show(lines: Iterable[str]) -> None:
    """Logs each line of a summary."""
    for line in lines:
        logger.info("%s", visible(line))


def progress_bar(items: Iterable[Item] | None = None, description: str | None = None, **options: Any) -> "tqdm[Item]":
    """A progress bar on standard error, which is hidden when the logger is silenced. `options` go to tqdm."""
    from tqdm import tqdm

    if is_quiet():
        options["disable"] = True
    if not sys.stderr.isatty():  # a log file keeps every state of the bar
        options.setdefault("mininterval", _SECONDS_BETWEEN_LOGGED_BARS)
        options.setdefault("maxinterval", 2 * _SECONDS_BETWEEN_LOGGED_BARS)
    return cast("tqdm[Item]", tqdm(items, description, **options))


def visible(text: str) -> str:
    """Writes control characters as escapes, so that a user's text cannot steer the terminal or break a line."""
    return _CONTROLS.sub(lambda match: repr(match[0])[1:-1], text)


def skipped_lines(skipped: Mapping[str, str]) -> list[str]:
    """The lines of a summary that say which files were skipped, and why."""
    listed = list(skipped.items())[:_LISTED_FILES]
    lines = [f"  skipped {name}: {reason}" for name, reason in listed]
    if len(skipped) > len(listed):
        lines.append(f"  skipped {len(skipped) - len(listed):,} more files")
    return lines
