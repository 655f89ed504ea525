"""Generate from a text, or from each line of a file or pipe."""

import json
import sys
from argparse import ArgumentParser, Namespace
from itertools import islice

from myt5_hf.cli import options
from myt5_hf.cli.models import generation_settings, load_for_inference
from myt5_hf.cli.printing import visible
from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.outputs import check_writable, write_file
from myt5_hf.inputs.streams import STDIO
from myt5_hf.inputs.text import read_lines

# Lines are sorted by length within windows, so that memory is bounded and output starts before input ends.
_WINDOW_LINES = 4096


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("text", nargs="?", metavar="TEXT")
    parser.add_argument("-i", "--input", "--file", metavar="F", help="a text on each line (default: standard input)")
    parser.add_argument("-o", "--output", default=STDIO, metavar="F")
    parser.add_argument("--json", action="store_true", help='write lines of {"prediction": ...}')
    parser.add_argument("--stream", action="store_true", help="print text as it is generated")
    parser.add_argument("--target-language", metavar="CODE", help="for a translation model trained with prefixes")
    options.add_generation(parser)
    options.add_encoding(parser)
    options.add_force(parser)


def run(args: Namespace) -> None:
    if args.text is not None and args.input:
        raise MyT5Error("give a text or --input, not both")
    if args.stream and (args.json or args.output != STDIO):
        raise MyT5Error("--stream prints plain text, so it does not go with --json or --output")
    check_writable(args.output, args.force)
    model, tokenizer = load_for_inference(args)
    from myt5_hf.finetuning.evaluation import prefix_for
    from myt5_hf.model.generation import generate
    from myt5_hf.tokenizer.streaming import streamer_for

    prefix, settings = prefix_for(model, args.target_language), generation_settings(args, model)
    lines = iter([args.text]) if args.text is not None else read_lines(args.input or STDIO, args.encoding)
    streamer = streamer_for(tokenizer) if args.stream else None
    interactive = args.stream or (args.text is None and not args.input and sys.stdin.isatty())
    with write_file(args.output, args.force) as output:
        while texts := [prefix + line for line in islice(lines, 1 if interactive else _WINDOW_LINES)]:
            results = generate(model, tokenizer, texts, streamer, progress=len(texts) > 1, **settings)
            for text in results if streamer is None else ():
                line = json.dumps({"prediction": text}, ensure_ascii=False) if args.json else visible(text)
                output.write(line.encode() + b"\n")
            output.flush()
