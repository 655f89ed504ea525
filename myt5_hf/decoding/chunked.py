"""Generation with `chunk`: the pieces of all texts share batches, and each text gets its outputs back joined."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from myt5_hf.codec.unicode_form import normalised
from myt5_hf.decoding.chunks import Chunker, Pieces
from myt5_hf.decoding.input_prefixes import InputPrefixes, warn_of_instruction
from myt5_hf.decoding.streams import put_ids
from myt5_hf.errors import MyT5Error
from myt5_hf.model.checkpoint import read_record
from myt5_hf.tokenizer.plain import codec_of, encode_inputs

if TYPE_CHECKING:
    from transformers.generation import BaseStreamer

    from myt5_hf.decoding.progress_file import ProgressFile
    from myt5_hf.decoding.settings import Candidate, GenerationSettings, Model, Tokenizer

    Outputs = Iterator[tuple[int, list[Candidate]]]
    # From inputs, their texts' numbers and a streamer to each input's index and outputs.
    Run = Callable[[Sequence[str], Sequence[int], BaseStreamer | None], Outputs]

# The output of these tasks is one answer or one list, and several in a row are not.
_TASKS_WITH_ONE_ANSWER = ("ner", "qa_in_lang", "semantic_parsing")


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
        return pieces

    def _if_complete(self, index: int, done: dict[int, Candidate]) -> Outputs:
        """Yields the text's index and output if all its pieces are done, and otherwise nothing."""
        pieces = self._texts[index]
        if len(done) < len(pieces.inputs):
            return
        joined = self._chunker.join(pieces, [done[place] for place in sorted(done)], self._scored)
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
