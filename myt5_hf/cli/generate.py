"""Generate from a text, or from each line of a file or pipe."""

from __future__ import annotations

import os
import re
import sys
import warnings
import zlib
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import IO, TYPE_CHECKING

from myt5_hf.cli import data_options, generation_options, options
from myt5_hf.cli.generation_options import given_settings, input_preparer
from myt5_hf.cli.printing import json_line
from myt5_hf.decoding.cuts import CutOutputs
from myt5_hf.diagnostics import visible
from myt5_hf.errors import MyT5Error
from myt5_hf.files.guards import sole_writer_of_file
from myt5_hf.files.outputs import check_writable, write_file
from myt5_hf.files.streams import STDIO
from myt5_hf.files.text import read_document

if TYPE_CHECKING:
    from myt5_hf.decoding.progress_file import ProgressFile
    from myt5_hf.decoding.settings import Candidate, GenerationSettings, Model, Tokenizer
    from myt5_hf.model.checkpoint import Checkpoint

# Lines are sorted by length only within a window, so that memory is bounded and the output starts
# before the input ends.
_WINDOW_LINES = 4096
# A run may resume with other values for these, as they do not change its outputs.
_FREE_SETTINGS = ("batch_size", "draft", "input_limit")
_BESIDE_LAYOUT = re.compile(r"[^\t\r\n]+")


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments of `myt5 generate`."""
    add = parser.add_argument
    add("model", metavar="MODEL", help="the model to generate with: a checkpoint, an adapter or an export")
    add("text", nargs="?", metavar="TEXT", help="a single input, instead of a file")
    add(
        "-i",
        "--input",
        "--file",
        metavar="FILE",
        help="the file of inputs: one text per line, or a table (default: standard input)",
    )
    add(
        "-o",
        "--output",
        default=STDIO,
        metavar="FILE",
        help="the file to write; an interrupted run resumes from it (default: standard output)",
    )
    add("--document", action="store_true", help="read the whole input as one text, and keep its line breaks")
    add("--prefix", metavar="TEXT", help="put this text before each input, or with --chunk before each piece")
    add(
        "--resume",
        action="store_true",
        help="if an interrupted run had other settings or inputs, stop with an error instead of starting again",
    )
    add("--json", action="store_true", help='write JSON Lines, with one {"prediction": ...} per input')
    add("--stream", action="store_true", help="print text as it is generated")
    add("--scores", action="store_true", help="also write each output's mean log-probability")
    add(
        "-n",
        "--num-return-sequences",
        type=options.positive,
        metavar="COUNT",
        help="generate this many outputs per input, with their scores",
    )
    data_options.add_model_inputs(parser)
    options.add_normalise(parser)
    generation_options.add_generation(parser)
    options.add_force(parser)


def run(args: Namespace) -> None:
    """Generates for each input, and writes the outputs in the inputs' order."""
    _check_options(args)
    with sole_writer_of_file(Path(args.output)) if _writes_a_file(args) else nullcontext():
        _generate(args)


def _generate(args: Namespace) -> None:
    from myt5_hf.api.models import completed_settings, load_ready, open_checkpoint, seeded
    from myt5_hf.decoding.settings import GenerationSettings
    from myt5_hf.decoding.texts import warn_of_gaps, with_recorded_form
    from myt5_hf.tokenizer.plain import form_check

    checkpoint = open_checkpoint(args.model, options.hub_arguments(args))
    inputs = input_preparer(args, checkpoint)(args.input or STDIO, *_whole_texts(args))

    model, tokenizer = load_ready(checkpoint, args.device, args.dtype, args.compile)
    chosen = completed_settings(model, given_settings(args), args.checkpoint_settings)
    settings = with_recorded_form(model, GenerationSettings(**chosen))
    job = _Job(model, tokenizer, settings, scored=args.scores or settings.num_return_sequences > 1)
    job.shows_pieces = bool(settings.chunk) and args.text is None and not _is_interactive(args)
    job.keeps_blanks = args.text is None
    if args.stream:
        job.printer = _Printer(args.document)
    if _writes_a_file(args):
        job.progress = _open_progress_file(args, checkpoint, job)

    forms = form_check(tokenizer, settings.normalise, "inputs read so far")
    has_warned_of_gaps = False
    writer = _Writer(args, job.scored)
    with write_file(args.output, args.force) as output, seeded(model, chosen, args.seed):
        for window in _windows(inputs, 1 if _is_interactive(args) else _WINDOW_LINES):
            forms.warn(window.values())
            if not has_warned_of_gaps:
                has_warned_of_gaps = warn_of_gaps(tokenizer, window.values())
            for number, candidates in job.outputs_for(window).items():
                writer.write(output, number, candidates)
            output.flush()
            if _is_typed(args):  # such a session may never end, so its warnings cannot wait
                writer.warn_of_cuts(settings.max_new_tokens)
    if job.progress:
        job.progress.remove()
    writer.warn_of_cuts(settings.max_new_tokens)
    writer.warn_unless_exact()


class _Writer:
    """Writes the outputs, and counts those that the user must be told about.

    Plain text has a line per output, so line ends and other control characters become escapes such
    as `\\n`. Backslashes stay as they are, and no reader undoes the escapes. An output without control
    characters is therefore exact for every program, and for any other there is a warning.
    """

    def __init__(self, args: Namespace, scored: bool) -> None:
        self._args = args
        self._scored = scored
        # `myt5 score` reads such a file line by line, so a tab can stay in it.
        self._is_plain_file = _writes_a_file(args) and not args.json and not scored
        self._is_document = args.document and not args.json and not scored
        self._checksum = 0
        self._escaped = 0
        self._cuts = CutOutputs()  # since the last warning

    def write(self, output: IO[bytes], number: int, candidates: list[Candidate]) -> None:
        """Writes the outputs for the input with this number."""
        for candidate in candidates:
            self._cuts.add(candidate.text, f"input {number + 1:,}")
        if self._is_document:
            if not self._args.stream:
                output.write(_document_text(candidates[0].text, self._args.output).encode())
            return
        if self._args.json:
            lines = [json_line(self._record(candidates))]
        elif self._scored:
            lines = [f"{number + 1}\t{score:.4f}\t{self._plain(text)}" for text, score in candidates]
        else:
            lines = [self._plain(candidates[0].text)]
        if not self._args.stream:  # a stream has shown it already
            data = "".join(f"{line}\n" for line in lines).encode()
            self._checksum = zlib.crc32(data, self._checksum)
            output.write(data)

    def warn_of_cuts(self, limit: int) -> None:
        """Says how many outputs were cut since the last call."""
        self._cuts.warn(limit)
        self._cuts = CutOutputs()

    def warn_unless_exact(self) -> None:
        """Warns if a program that reads what was written would not get the outputs back."""
        if self._is_document:
            return
        if self._escaped and not _is_on_screen(self._args.output):
            problem = (
                f"in {self._escaped:,} of the outputs, a line break or another control character is written as an "
                "escape such as \\n, which is not converted back when the file is read"
            )
        elif self._is_plain_file and not self._reads_back():
            problem = (
                f"{self._args.output} is plain text, but its name or content makes it look like another format when "
                "it is read"
            )
        else:
            return
        warnings.warn(f"{problem}; pass --json to write every output exactly", stacklevel=1)

    def _record(self, candidates: list[Candidate]) -> dict[str, object]:
        best = candidates[0]
        record: dict[str, object] = {"prediction": best.text}
        if best.cut:
            record["cut"] = True
        if self._scored:
            record["score"] = best.score
            record["candidates"] = [candidate._asdict() for candidate in candidates]
            if cut := [index for index, candidate in enumerate(candidates) if candidate.cut]:
                record["cut_candidates"] = cut
        return record

    def _plain(self, text: str) -> str:
        pieces = text.split("\t") if self._is_plain_file else [text]
        line = "\t".join(map(visible, pieces))
        self._escaped += line != text
        return line

    def _reads_back(self) -> bool:
        """Whether `myt5 score` gets the same lines from the file. Its name or its start can mislead."""
        from myt5_hf.data.text_lists import read_predictions
        from myt5_hf.files.table import ReadOptions

        checksum = 0
        try:
            for text in read_predictions(self._args.output, ReadOptions()):
                checksum = zlib.crc32(f"{text}\n".encode(errors="replace"), checksum)
        except MyT5Error:
            return os.path.getsize(self._args.output) == 0
        return checksum == self._checksum


@dataclass(frozen=True)
class _Printer:
    """The streamer for `--stream`."""

    is_document: bool = False

    def show(self, text: str) -> None:
        """Prints the next piece of an output."""
        shown = _document_text(text, STDIO) if self.is_document else visible(text)
        print(shown, end="", flush=True)

    def end(self) -> None:
        """Ends the output's line. A document has its own line ends."""
        if not self.is_document:
            print(flush=True)


@dataclass
class _Job:
    """What stays the same from one window of inputs to the next."""

    model: Model
    tokenizer: Tokenizer
    settings: GenerationSettings
    scored: bool
    printer: _Printer | None = None
    progress: ProgressFile | None = None
    shows_pieces: bool = False
    """Show a progress bar even for a single text."""
    keeps_blanks: bool = True

    def outputs_for(self, window: dict[int, str]) -> dict[int, list[Candidate]]:
        """Each input's outputs, by its number. Those of an interrupted run are used again."""
        from myt5_hf.decoding.texts import generate_each

        # With --chunk the pieces are saved, so that a run can resume inside a long text.
        saved_texts = None if self.settings.chunk else self.progress
        found = {}
        if saved_texts:
            for number, text in window.items():
                if recalled := saved_texts.recall(number, text):
                    found[number] = recalled

        numbers = [number for number in window if number not in found]
        texts = [window[number] for number in numbers]
        show_bar = len(texts) > 1 or self.shows_pieces
        for index, candidates in generate_each(
            self.model,
            self.tokenizer,
            texts,
            self.settings,
            self.scored,
            self.printer,
            show_bar,
            numbers,
            self.progress,
            self.keeps_blanks,
        ):
            found[numbers[index]] = candidates
            if saved_texts:
                saved_texts.note(numbers[index], texts[index], candidates)
        return {number: found[number] for number in window}


def _check_options(args: Namespace) -> None:
    if args.text is not None and args.input:
        raise MyT5Error("give a text or --input, not both")
    if args.stream and (args.json or args.scores or args.output != STDIO):
        raise MyT5Error("--stream prints plain text, so it cannot be used with --json, --scores or --output")
    if args.resume and args.output == STDIO:
        raise MyT5Error("--resume needs the --output of the run to resume")
    reads_a_table = args.task or args.input_column or args.config or args.header is not None or args.quotes != "auto"
    if args.document and reads_a_table:
        raise MyT5Error("--document reads plain text, so it cannot be used with --task or the options for tables")
    check_writable(args.output, args.force)


def _whole_texts(args: Namespace) -> list[str]:
    """The one input that is not read line by line, or none."""
    if args.text is not None:
        return [args.text]
    if args.document:
        return [read_document(args.input or STDIO, args.encoding)]
    return []


def _document_text(text: str, output: str) -> str:
    """The text as it is, but for a terminal without the control characters that could steer it."""
    if _is_on_screen(output):
        return _BESIDE_LAYOUT.sub(lambda match: visible(match[0]), text)
    return text


def _is_on_screen(output: str) -> bool:
    return output == STDIO and sys.stdout.isatty()


def _writes_a_file(args: Namespace) -> bool:
    """Whether the output is an ordinary file, and not stdout, a pipe or a device."""
    if args.output == STDIO:
        return False
    return os.path.isfile(args.output) or not os.path.exists(args.output)


def _is_interactive(args: Namespace) -> bool:
    """Whether someone waits for each output before the next input."""
    return args.stream or _is_typed(args)


def _is_typed(args: Namespace) -> bool:
    """Whether the inputs come from a terminal."""
    return args.text is None and not args.input and sys.stdin.isatty()


def _open_progress_file(args: Namespace, checkpoint: Checkpoint, job: _Job) -> ProgressFile:
    from myt5_hf.decoding.progress_file import ProgressFile
    from myt5_hf.tokenizer.plain import is_spelling

    settings = asdict(job.settings)
    identity = {name: value for name, value in settings.items() if name not in _FREE_SETTINGS}
    identity |= {
        "scores": job.scored,
        "model": checkpoint.stamp(),
        "spelled": is_spelling(job.tokenizer),
        "normalise": job.settings.form,
        "dtype": args.dtype,
        "seed": args.seed,
    }
    return ProgressFile(Path(args.output), identity, args.resume)


def _windows(inputs: Iterable[str], size: int) -> Iterator[dict[int, str]]:
    """The inputs by their numbers from 0, so many at a time."""
    numbered = enumerate(inputs)
    while window := dict(islice(numbered, size)):
        yield window
