"""Generate from a text, or from each line of a file or pipe."""

import os
import re
import sys
import warnings
import zlib
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated

from myt5_hf.cli.flags import add_flags, settings_from
from myt5_hf.cli.printing import json_line
from myt5_hf.data.options import ModelInputs
from myt5_hf.decoding.settings import WINDOW_INPUTS, Candidate
from myt5_hf.diagnostics import show, visible
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import check_writable, write_file
from myt5_hf.files.streams import STDIO, rereadable
from myt5_hf.files.text import read_document
from myt5_hf.jobs.shared import Generating, Replacing
from myt5_hf.settings import Flag

if TYPE_CHECKING:
    from myt5_hf.data.columns import Example
    from myt5_hf.decoding.generation import Generation
    from myt5_hf.files.added_columns import AddedColumns
    from myt5_hf.model.checkpoint import Checkpoint

_BESIDE_LAYOUT = re.compile(r"[^\t\r\n]+")


@dataclass(frozen=True, kw_only=True)
class _Generate(ModelInputs, Generating, Replacing):
    model: Annotated[str, Flag("model", metavar="MODEL")]
    """The model to generate with: a checkpoint, an adapter or an export."""
    text: Annotated[str | None, Flag("text", metavar="TEXT", nargs="?")] = None
    """A single input, instead of a file."""
    input: Annotated[str | None, Flag("-i", "--input", "--file", metavar="FILE")] = None
    """The file of inputs: one text per line, or a table. By default it is standard input."""
    output: Annotated[str, Flag("-o", "--output", metavar="FILE")] = STDIO
    """The file to write, from which an interrupted run resumes. By default it is standard output."""
    document: bool = False
    """Read the whole input as one text, and keep its line breaks."""
    resume: bool = False
    """If an interrupted run had other settings or inputs, stop with an error instead of starting again."""
    json: bool = False
    """Write JSON Lines, with one `{"prediction": ...}` per input."""
    stream: bool = False
    """Print text as it is generated."""
    scores: bool = False
    """Also write each output's `score`, its mean log-probability, and in JSON or a table its `log_probability`."""
    add_column: Annotated[str | None, Flag(metavar="NAME")] = None
    """Write the input table again, with the outputs in a new column: CSV, TSV, JSON Lines or Parquet."""
    score_column: Annotated[str | None, Flag(metavar="COLUMN")] = None
    """Generate nothing, and write the log-probability of the output that this column has for each input."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, _Generate)


def run(args: Namespace) -> None:
    """Generates for each input, and writes the outputs in the inputs' order."""
    from myt5_hf.files.guards import sole_writer_of_file

    job = settings_from(args, _Generate)
    if (job.generation or {}).get("word_scores") and not job.add_column:
        job = replace(job, json=True)  # plain text has no place for them
    _check_options(job)
    with sole_writer_of_file(Path(job.output)) if _writes_a_file(job) else nullcontext():
        (_score_given_outputs if job.score_column else _generate)(job)


def _generate(job: _Generate) -> None:
    from myt5_hf.api.generating import generation_with, inputs_in, save_progress
    from myt5_hf.api.models import open_checkpoint
    from myt5_hf.api.tables import output_cells, output_columns
    from myt5_hf.decoding.input_prefixes import language_prefixer

    checkpoint = open_checkpoint(job.model, job.hub)
    prefixed = language_prefixer(checkpoint, job.target_language, (job.generation or {}).get("prefix"))
    rows, table = _table_of(job, checkpoint) if job.add_column else ((), None)
    inputs = (
        (row.input for row in rows) if table else _whole_texts(job) or inputs_in(job.input or STDIO, checkpoint, job)
    )

    with generation_with(checkpoint, job, prefixed, job.scores) as generation:
        if _writes_a_file(job):
            save_progress(generation, checkpoint, job, Path(job.output), job.resume)
        writer = _Writer(job, generation.scored)
        with write_file(job.output, job.force) as output:
            found = _outputs(job, generation, inputs, output.flush)
            if table and job.add_column:
                cells = (output_cells(candidates, generation) for _, candidates in found)
                table.write(output, output_columns(job.add_column, generation), cells)
            for number, candidates in found:
                writer.write(output, number, candidates)
    if generation.saved:
        generation.saved.remove()
    generation.warn_of_cuts()
    if not table:
        writer.warn_unless_exact()


def _outputs(
    job: _Generate, generation: "Generation", inputs: Iterable[str], flush: Callable[[], None]
) -> Iterator[tuple[int, list[Candidate]]]:
    """Yields each input's number and outputs, in order."""
    printer = _Printer(job.document) if job.stream else None
    is_interactive = job.stream or _is_typed(job)
    shows_pieces = bool(generation.settings.chunk) and job.text is None and not is_interactive
    for window in _windows(inputs, 1 if is_interactive else WINDOW_INPUTS):
        yield from generation.outputs(window, printer, len(window) > 1 or shows_pieces, job.text is None).items()
        flush()
        if _is_typed(job):  # such a session may never end, so its warnings cannot wait
            generation.warn_of_cuts()


def _score_given_outputs(job: _Generate) -> None:
    from myt5_hf.api.models import open_checkpoint
    from myt5_hf.api.tables import given_output_scores

    checkpoint = open_checkpoint(job.model, job.hub)
    rows, table = _table_of(job, checkpoint)
    scores = given_output_scores(checkpoint, job, job.target_language, iter(rows))
    with write_file(job.output, job.force) as output:
        if table and job.add_column:
            table.write(output, {job.add_column: float}, ([score] for score in scores))
        for score in scores:
            output.write(f"{json_line({'log_probability': score}) if job.json else f'{score:.4f}'}\n".encode())


def _table_of(job: _Generate, checkpoint: "Checkpoint") -> tuple[Iterable["Example"], "AddedColumns | None"]:
    """The rows of the input table, and what writes it again if it gets a column."""
    from myt5_hf.api.generating import reading_for
    from myt5_hf.data.table_rows import inputs_by_row, only_table
    from myt5_hf.files.added_columns import AddedColumns

    path = rereadable(job.input or STDIO)
    task, options = reading_for(checkpoint, job)
    table, fields, _ = only_table(task, path, replace(options, target_column=job.score_column), "input")
    show([f"{table.name} ({table.format}): {fields.description}", *table.notes])
    added = None
    if job.add_column:
        added = AddedColumns(path, table, job.encoding, job.output)
        added.check([job.add_column])
        if not table.named and job.header is None:
            advice = "if its first row is one, pass --header"
            warnings.warn(
                f"{table.name} seems to have no header, so the new column gets no name; {advice}", stacklevel=1
            )
    return inputs_by_row(table, fields, job.score_column), added


class _Writer:
    """Writes the outputs, and counts those that the user must be told about.

    Plain text has a line per output, so line ends and other control characters become escapes such
    as `\\n`. Backslashes stay as they are, and no reader undoes the escapes. An output without control
    characters is therefore exact for every program, and for any other there is a warning.
    """

    def __init__(self, job: _Generate, scored: bool) -> None:
        self._job = job
        self._scored = scored
        # `myt5 score` reads such a file line by line, so a tab can stay in it.
        self._is_plain_file = _writes_a_file(job) and not job.json and not scored
        self._is_document = job.document and not job.json and not scored
        self._checksum = 0
        self._escaped = 0

    def write(self, output: IO[bytes], number: int, candidates: list[Candidate]) -> None:
        """Writes the outputs for the input with this number."""
        if self._is_document:
            if not self._job.stream:
                output.write(_document_text(candidates[0].text, self._job.output).encode())
            return
        if self._job.json:
            lines = [json_line(self._record(candidates))]
        elif self._scored:
            lines = [f"{number + 1}\t{score:.4f}\t{self._plain(text)}" for text, score in candidates]
        else:
            lines = [self._plain(candidates[0].text)]
        if not self._job.stream:  # a stream has shown it already
            data = "".join(f"{line}\n" for line in lines).encode()
            self._checksum = zlib.crc32(data, self._checksum)
            output.write(data)

    def warn_unless_exact(self) -> None:
        """Warns if a program that reads what was written would not get the outputs back."""
        if self._is_document:
            return
        if self._escaped and not _is_on_screen(self._job.output):
            problem = (
                f"in {self._escaped:,} of the outputs, a line break or another control character is written as an "
                "escape such as \\n, which is not converted back when the file is read"
            )
        elif self._is_plain_file and not self._reads_back():
            problem = (
                f"{self._job.output} is plain text, but its name or content makes it look like another format when "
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
            record |= {name: value for name, value in best.as_record().items() if name != "text"}
            record["candidates"] = [candidate._asdict() for candidate in candidates]
            # Programs compare a candidate as a whole, so it keeps its two keys.
            record["candidate_log_probabilities"] = [candidate.log_probability for candidate in candidates]
            if best.words is not None and len(candidates) > 1:
                record["candidate_words"] = [candidate.as_record()["words"] for candidate in candidates]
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
            for text in read_predictions(self._job.output, ReadOptions()):
                checksum = zlib.crc32(f"{text}\n".encode(errors="replace"), checksum)
        except MyT5Error:
            return os.path.getsize(self._job.output) == 0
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


def _check_options(job: _Generate) -> None:
    if job.text is not None and job.input:
        raise MyT5Error("give a text or --input, not both")
    if job.stream and (job.json or job.scores or job.output != STDIO):
        raise MyT5Error("--stream prints plain text, so it cannot be used with --json, --scores or --output")
    if job.resume and job.output == STDIO:
        raise MyT5Error("--resume needs the --output of the run to resume")
    reads_a_table = job.task or job.input_column or job.config or job.header is not None or job.quotes != "auto"
    if job.document and reads_a_table:
        raise MyT5Error("--document reads plain text, so it cannot be used with --task or the options for tables")
    if (job.add_column is not None or job.score_column) and (job.text is not None or job.document or job.stream):
        raise MyT5Error("--add-column and --score-column need a table, and not a text, --document or --stream")
    if job.add_column is not None and (job.json or not job.add_column.strip()):
        raise MyT5Error("--add-column needs a name, and writes the table in its own format, not with --json")
    if job.score_column and (job.scores or job.resume):
        raise MyT5Error("--score-column generates nothing, so it cannot be used with --scores or --resume")
    check_writable(job.output, job.force)


def _whole_texts(job: _Generate) -> list[str]:
    """The one input that is not read line by line, or none."""
    if job.text is not None:
        return [job.text]
    if job.document:
        return [read_document(job.input or STDIO, job.encoding)]
    return []


def _document_text(text: str, output: str) -> str:
    """The text as it is, but for a terminal without the control characters that could steer it."""
    if _is_on_screen(output):
        return _BESIDE_LAYOUT.sub(lambda match: visible(match[0]), text)
    return text


def _is_on_screen(output: str) -> bool:
    return output == STDIO and sys.stdout.isatty()


def _writes_a_file(job: _Generate) -> bool:
    """Whether the output is an ordinary file, and not stdout, a pipe or a device."""
    if job.output == STDIO:
        return False
    return os.path.isfile(job.output) or not os.path.exists(job.output)


def _is_typed(job: _Generate) -> bool:
    """Whether the inputs come from a terminal."""
    return job.text is None and not job.input and sys.stdin.isatty()


def _windows(inputs: Iterable[str], size: int) -> Iterator[dict[int, str]]:
    """The inputs by their numbers from 0, so many at a time."""
    numbered = enumerate(inputs)
    while window := dict(islice(numbered, size)):
        yield window
