"""Cuts a long text into pieces that a model can take, and joins their outputs. Needs no torch.

A piece never holds a line end, and neither begins nor ends with a space. What lies between two pieces is
their separator. The model never sees it, and it goes into the joined output as it was.

`Chunker` cuts and joins one text. `ChunkedTexts` generates for many, whose pieces share batches.
"""

from __future__ import annotations

import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import regex

from myt5_hf.codec.unicode_form import normalised
from myt5_hf.decoding.input_prefixes import InputPrefixes, warn_of_instruction
from myt5_hf.decoding.restrictions.choosing import Piece, protected_spans
from myt5_hf.decoding.settings import Candidate, CutText
from myt5_hf.decoding.streamers import put_ids
from myt5_hf.errors import MyT5Error
from myt5_hf.model.checkpoint import read_record
from myt5_hf.tokenizer.plain import codec_of, encode_inputs

if TYPE_CHECKING:
    from transformers.generation import BaseStreamer

    from myt5_hf.decoding.exported import Model
    from myt5_hf.decoding.progress_file import ProgressFile
    from myt5_hf.decoding.settings import GenerationSettings, Tokenizer

    Outputs = Iterator[tuple[int, list[Candidate]]]
    # From inputs, their texts' numbers and a streamer to each input's index and outputs.
    Run = Callable[[Sequence[str], Sequence[int], BaseStreamer | None], Outputs]

# Khmer, Thai and Burmese mark words with the zero-width space, U+200B. No-break spaces hold words together.
_SPACE = r"[[\s\u200b]--[\xa0\u2007\u202f]]"
# Such a character belongs to the one before it, even to a space.
_NO_MARK = r"(?![\p{M}\p{GCB=Extend}\p{GCB=SpacingMark}\p{GCB=ZWJ}])"

_LINE = regex.compile(r"[^\r\n]+")
_SPACES_AFTER = regex.compile(rf"(?:{_SPACE}+{_NO_MARK})?", regex.V1)
_SPACES_BEFORE = regex.compile(rf"{_SPACE}*", regex.V1 | regex.REVERSE)
# French sets these off by a space. In German, where » opens, a letter follows it.
_SPACED_CLOSER = r"\s[»›!?;:](?![\p{L}\p{N}])"
_SENTENCE_END = regex.compile(
    rf"""
    (?: [\p{{Sentence_Terminal}}…།។\u037e] | (?<=\p{{Greek}}\p{{M}}*[\p{{Pe}}\p{{Pf}}]*) ; )++  # Greek asks with ;
    (?: (?: [\p{{Pe}}\p{{Pf}}\p{{Pi}}"'] | {_SPACED_CLOSER} )*+ (?={_SPACE})   # before a space, with any closing quotes
      | (?<![.!?…．;\u037e]) [\p{{Pe}}\p{{Pf}}]*+ (?!{_SPACED_CLOSER}) {_NO_MARK}  # marks such as 。 need no space
    )
    """,
    regex.V1 | regex.VERBOSE,
)
_STRAIGHT_QUOTE = regex.compile('["＂]')
# It matches after a full stop that may not end its sentence, as in "e.g. this", "No. 5" and "Dr. Li".
_ABBREVIATION = regex.compile(r"(?<=\.)\s+[\p{Ll}\d]|(?<=\b\p{Lu}\p{Ll}?\.)")
# Tibetan and Ethiopic end words with a sign, and the commas of Chinese and Japanese include their space.
_WORD_END = regex.compile(rf"(?<!{_SPACE})(?={_SPACE})(?!{_SPACED_CLOSER})|[་፡，、]{_NO_MARK}", regex.V1)
# Unicode lets some vowel signs, such as Burmese ာ, start a grapheme. They stay with their letter here.
# For a flag, \X would count all the flags before it.
_GRAPHEME = regex.compile(r"(?:\p{Regional_Indicator}{2}[\p{GCB=Extend}\p{GCB=ZWJ}]*|\X)(?:(?=\p{M})\X)*")

# The output of these tasks is one answer or one list, and several in a row are not.
_TASKS_WITH_ONE_ANSWER = ("ner", "qa_in_lang", "semantic_parsing")


@dataclass(frozen=True)
class Pieces:
    """One text, cut up."""

    inputs: list[str]
    """The pieces, each with the prefix."""
    separators: list[str]
    """What comes before each piece, and then what comes after the last."""


@dataclass(frozen=True)
class Chunker:
    """Cuts texts into pieces of at most `size` ids. `count` gives an input's number of ids, with its eos."""

    size: int
    count: Callable[[str], int]

    def cut(self, text: str, prefix: str = "") -> Pieces:
        """Cuts at every line end, and within a line only where it is too long."""
        inputs = []
        separators = []
        last_end = 0
        for start, end in self._spans(text, prefix):
            inputs.append(prefix + text[start:end])
            separators.append(text[last_end:start])
            last_end = end
        return Pieces(inputs, [*separators, text[last_end:]])

    def join(self, pieces: Pieces, outputs: Sequence[Candidate], scored: bool) -> Candidate:
        """The whole text's output. It counts as cut if any piece's output is."""
        text = pieces.separators[0]
        text += "".join(output.text + after for output, after in zip(outputs, pieces.separators[1:], strict=True))
        if any(output.cut for output in outputs):
            text = CutText(text)
        if not scored:
            return Candidate(text, float("nan"))
        lengths = [self.count(output.text) for output in outputs]
        total = sum(output.score * length for output, length in zip(outputs, lengths, strict=True))
        joined = Candidate(text, total / max(sum(lengths), 1))
        return joined.with_probabilities(sum(output.log_probability or 0.0 for output in outputs), None)

    def _spans(self, text: str, prefix: str) -> Iterator[tuple[int, int]]:
        """Where each piece starts and ends."""
        for line in _LINE.finditer(text):
            start, stop = line.span()
            stop -= _matched_length(_SPACES_BEFORE, text, start, stop)
            # Straight quotes open and close in turn.
            closing_quotes = {quote.start() for quote in list(_STRAIGHT_QUOTE.finditer(text, start, stop))[1::2]}
            while start < stop:
                start += _matched_length(_SPACES_AFTER, text, start, stop)
                end = self._end_of_piece(text, start, stop, prefix, closing_quotes)
                yield start, end
                start = end

    def _end_of_piece(self, text: str, start: int, stop: int, prefix: str, closing_quotes: set[int]) -> int:
        """The best place to end the piece that begins at `start`, in a line that ends at `stop`."""

        def is_too_long(end: int) -> bool:
            return self.count(prefix + text[start:end]) > self.size

        # Only the text nearby is searched, so that the time grows with a line's length and not its square.
        reach = self.size
        while start + reach < stop and not is_too_long(start + reach):
            reach *= 2
        # It looks further still, as a whole word can have fewer ids than its beginning.
        horizon = min(start + 2 * reach, stop)
        if horizon == stop and not is_too_long(stop):
            return stop

        for places in _places_to_cut(text, start, horizon, closing_quotes):
            ends = [end for end in places if start < end < horizon]
            # The search has tested the end that it returns, so that fits even if the counts do not rise.
            fitting = bisect_left(ends, True, key=is_too_long)
            if fitting:
                return ends[fitting - 1]

        first = text[start : start + _matched_length(_GRAPHEME, text, start, stop)]
        beside = f"the prefix {prefix!r} and the end token" if prefix else "the end token"
        raise MyT5Error(
            f"--chunk {self.size} is too small: {first[:20]!r} cannot be cut, and takes "
            f"{self.count(prefix + first):,} tokens with {beside}"
        )


def _places_to_cut(text: str, start: int, stop: int, closing_quotes: set[int]) -> Iterator[list[int]]:
    """Yields lists of positions, from the best kind of place to the worst."""
    sentence_ends = [match.end() for match in _SENTENCE_END.finditer(text, start, stop)]
    sentence_ends = [end + 1 if end in closing_quotes else end for end in sentence_ends]
    yield [end for end in sentence_ends if not _ABBREVIATION.match(text, end)]
    yield sentence_ends
    yield [match.end() for match in _WORD_END.finditer(text, start, stop)]
    yield [match.end() for match in _GRAPHEME.finditer(text, start, stop)]


def _matched_length(pattern: regex.Pattern[str], text: str, start: int, stop: int) -> int:
    match = pattern.match(text, start, stop)
    return len(match[0]) if match else 0


# Generating for the pieces


class ChunkedTexts:
    """Texts that are cut into pieces. `numbers` are their places among all of the user's inputs, from 0."""

    def __init__(
        self,
        model: Model,
        tokenizer: Tokenizer,
        settings: GenerationSettings,
        scored: bool,
        texts: Sequence[str],
        numbers: Sequence[int],
    ) -> None:
        assert settings.chunk is not None
        self._model = model
        self._tokenizer = tokenizer
        self._settings = settings
        self._scored = scored
        self._numbers = numbers
        self._chunker = Chunker(settings.chunk, self._count)
        self._prefixes = InputPrefixes(model.config, settings.prefix)

        encode_inputs(tokenizer, texts, None)  # the tokenizer says what is wrong with a text, if anything is
        self._texts = list(map(self._cut, texts, numbers))
        task = read_record(model.config).get("finetuning", {}).get("task")
        if task in _TASKS_WITH_ONE_ANSWER and any(len(pieces.inputs) > 1 for pieces in self._texts):
            message = f"this model was fine-tuned for {task}, where the joined outputs of pieces are no valid answer"
            warnings.warn(message, stacklevel=1)

    def outputs(self, run: Run, saved: ProgressFile | None) -> Outputs:
        """Yields each text's index and output, as soon as its last piece is done."""
        done: list[dict[int, Candidate]] = [{} for _ in self._texts]
        waiting = []
        for index, pieces in enumerate(self._texts):
            for place, piece in enumerate(pieces.inputs):
                if saved and (recalled := saved.recall(self._numbers[index], piece, place)):
                    done[index][place] = recalled[0]
                else:
                    waiting.append((index, place))
        inputs = [self._texts[index].inputs[place] for index, place in waiting]
        numbers = [self._numbers[index] for index, _ in waiting]
        new_outputs = run(inputs, numbers, None)

        for index in range(len(self._texts)):
            yield from self._if_complete(index, done[index])
        for position, candidates in new_outputs:
            index, place = waiting[position]
            if saved:
                saved.note(numbers[position], inputs[position], candidates, place)
            done[index][place] = candidates[0]
            yield from self._if_complete(index, done[index])

    def streamed_outputs(self, run: Run, streamer: BaseStreamer) -> Outputs:
        """Yields each text's index and output in order. The streamer gets a text's pieces as one output."""
        joining = _JoiningStreamer(self._model, self._tokenizer, streamer)
        inputs = [piece for pieces in self._texts for piece in pieces.inputs]
        numbers = [number for number, pieces in zip(self._numbers, self._texts, strict=True) for _ in pieces.inputs]
        new_outputs = run(inputs, numbers, joining)
        for index, pieces in enumerate(self._texts):
            joining.start_text()
            done = {}
            for place, separator in enumerate(pieces.separators[:-1]):
                joining.show(separator)
                _, candidates = next(new_outputs)  # the piece is generated only now
                done[place] = candidates[0]
            joining.show(pieces.separators[-1])
            streamer.end()
            yield from self._if_complete(index, done)

    def _count(self, text: str) -> int:
        return len(encode_inputs(self._tokenizer, [text], self._settings.form)[0])

    def _cut(self, text: str, number: int) -> Pieces:
        prefix, rest = self._prefixes.split(text)
        try:
            pieces = self._chunker.cut(normalised(rest, self._settings.form), prefix)
        except MyT5Error as error:
            raise MyT5Error(f"input {number + 1:,}: {error}") from None
        if len(pieces.inputs) > 1 and not prefix:
            warn_of_instruction(rest)
        return self._with_protected_spans(pieces, normalised(rest, self._settings.form), prefix)

    def _with_protected_spans(self, pieces: Pieces, text: str, prefix: str) -> Pieces:
        """A span is looked for in the whole text, as a cut may fall within it."""
        if not self._settings.protect:
            return pieces
        spans = protected_spans(text, self._settings)
        inputs: list[str] = []
        end = 0
        for separator, piece in zip(pieces.separators, map(Piece, pieces.inputs), strict=False):
            start = end + len(separator)
            end = start + len(piece) - len(prefix)
            piece.protected = [(first - start, last - start) for first, last in spans if first < end and last > start]
            inputs.append(piece)
        return Pieces(inputs, pieces.separators)

    def _if_complete(self, index: int, done: dict[int, Candidate]) -> Outputs:
        """Yields the text's index and output if all its pieces are done, and otherwise nothing."""
        pieces = self._texts[index]
        if len(done) < len(pieces.inputs):
            return
        outputs = [done[place] for place in sorted(done)]
        joined = self._chunker.join(pieces, outputs, self._scored)
        if self._settings.word_scores:
            joined.words = [word for output in outputs for word in output.words or ()]
        for word in self._settings.banned_words:
            if word in normalised(joined.text, self._settings.form):
                message = f"the banned {word!r} is in an output, as it came about by joining the pieces"
                warnings.warn(message, stacklevel=1)
        yield index, [joined]


class _JoiningStreamer:
    """Passes the text of pieces on to a streamer of either kind, without their ends."""

    def __init__(self, model: Model, tokenizer: Tokenizer, streamer: BaseStreamer) -> None:
        self._streamer = streamer
        self._start_id = model.config.decoder_start_token_id
        # It is None if the streamer takes text.
        self._codec = None
        if not hasattr(streamer, "show"):
            self._codec = codec_of(tokenizer)
            if self._codec is None:
                raise MyT5Error(
                    "subwords cannot hold the separators of chunk, so the streamer needs a method show(text)"
                )

    def start_text(self) -> None:
        """Begins an output, as transformers does."""
        if self._codec:
            put_ids(self._streamer, [[self._start_id]])

    def show(self, text: str) -> None:
        """Passes on more text."""
        if not text:
            return
        if self._codec:
            put_ids(self._streamer, self._codec.encode_ids([text])[0])
        else:
            self._streamer.show(text)

    def end(self) -> None:
        """Does nothing, as only a piece has ended."""
