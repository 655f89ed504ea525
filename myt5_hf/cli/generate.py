"""Generate from a text, or from each line of a file or pipe."""

import os
import sys
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from myt5_hf.cli import data_options, generation_options, options
from myt5_hf.cli.generation_options import generation_settings, input_preparer, load_for_inference
from myt5_hf.cli.models import check_model
from myt5_hf.cli.printing import json_line
from myt5_hf.diagnostics import visible
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import check_writable, write_file
from myt5_hf.files.streams import STDIO

if TYPE_CHECKING:
    from myt5_hf.decoding.progress_file import ProgressFile
    from myt5_hf.decoding.settings import Candidate

# Lines are sorted by length within windows, so that memory is bounded and output starts before input ends.
_WINDOW_LINES = 4096


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a checkpoint, an adapter or an export")
    parser.add_argument("text", nargs="?", metavar="TEXT", help="one input, in place of a file")
    parser.add_argument("-i", "--input", "--file", metavar="F", help="a text on each line, or a table (default: stdin)")
    parser.add_argument("-o", "--output", default=STDIO, metavar="F", help="a killed run into a file can go on")
    parser.add_argument("--resume", action="store_true", help="refuse to start again if an unfinished run differs")
    parser.add_argument("--json", action="store_true", help='write lines of {"prediction": ...}')
    parser.add_argument("--stream", action="store_true", help="print text as it is generated")
    parser.add_argument("--scores", action="store_true", help="give each output's mean log-probability")
    parser.add_argument(
        "-n", "--num-return-sequences", type=options.positive, metavar="N", help="outputs for each input, with scores"
    )
    data_options.add_model_inputs(parser)
    options.add_normalise(parser)
    generation_options.add_generation(parser)
    options.add_force(parser)


class _Printer:
    def show(self, text: str) -> None:
        print(visible(text), end="", flush=True)

    def end(self) -> None:
        print(flush=True)


def run(args: Namespace) -> None:
    if args.text is not None and args.input:
        raise MyT5Error("give a text or --input, not both")
    if args.stream and (args.json or args.scores or args.output != STDIO):
        raise MyT5Error("--stream prints plain text, so it does not go with --json, --scores or --output")
    if args.resume and args.output == STDIO:
        raise MyT5Error("--resume needs the --output of the run to go on with")
    check_writable(args.output, args.force)
    checkpoint = check_model(args)
    lines = input_preparer(args, checkpoint)(args.input or STDIO, *[args.text] * (args.text is not None))
    model, tokenizer = load_for_inference(args, checkpoint)
    from myt5_hf.decoding.settings import GenerationSettings
    from myt5_hf.decoding.texts import generate_each, with_recorded_form
    from myt5_hf.tokenizer.plain import form_check, is_spelling

    settings = with_recorded_form(model, GenerationSettings(**generation_settings(args, model)))
    check = form_check(tokenizer, settings.normalise, "inputs read so far")
    scored = args.scores or settings.num_return_sequences > 1
    identity = asdict(settings) | {"scores": scored, "model": checkpoint.stamp()}
    journal = _journal(args, identity | {"spelled": is_spelling(tokenizer), "normalise": settings.form})
    interactive = args.stream or (args.text is None and not args.input and sys.stdin.isatty())
    numbered, streamer = enumerate(lines), _Printer() if args.stream else None
    with write_file(args.output, args.force) as output:
        while window := dict(islice(numbered, 1 if interactive else _WINDOW_LINES)):
            check.warn(window.values())
            found = {number: journal and journal.recall(number, text) for number, text in window.items()}
            left = [number for number in window if not found[number]]
            texts = [window[number] for number in left]
            for index, candidates in generate_each(model, tokenizer, texts, settings, scored, streamer, len(texts) > 1):
                found[left[index]] = candidates
                if journal:
                    journal.note(left[index], texts[index], candidates)
            for number, outputs in found.items() if streamer is None else ():
                output.write(_formatted(number, outputs or [], scored, args.json).encode() + b"\n")
            output.flush()
    if journal:
        journal.remove()


def _journal(args: Namespace, identity: dict[str, Any]) -> "ProgressFile | None":
    if args.output == STDIO or (os.path.exists(args.output) and not os.path.isfile(args.output)):
        return None
    from myt5_hf.decoding.progress_file import ProgressFile

    free = ("batch_size", "draft")
    settings = {key: value for key, value in identity.items() if key not in free}
    return ProgressFile(Path(args.output), settings | {"dtype": args.dtype, "seed": args.seed}, args.resume)


def _formatted(number: int, candidates: "list[Candidate]", scored: bool, as_json: bool) -> str:
    if as_json:
        listed = {"score": candidates[0].score, "candidates": [one._asdict() for one in candidates]} if scored else {}
        return json_line({"prediction": candidates[0].text, **listed})
    if scored:
        return "\n".join(f"{number + 1}\t{score:.4f}\t{visible(text)}" for text, score in candidates)
    return visible(candidates[0].text)
