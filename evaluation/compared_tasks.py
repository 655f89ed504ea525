"""The tasks of compare_tasks.py: their examples, and how a tiny model is fine-tuned and scored on each.

With the same seed, every model gets the same examples in the same batches.
"""

import random
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, chain
from pathlib import Path
from typing import Any

import regex
import torch
from transformers import PreTrainedTokenizerBase

from myt5_hf import generate, load_model, score
from myt5_hf.benchmarks.generation import with_typos
from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL, PAD_ID
from myt5_hf.data.parallel import read_parallel
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import read_json_lines
from myt5_hf.files.text import read_lines
from myt5_hf.model.batching import pad_rows
from myt5_hf.optimising.fused_layers import fuse_layers
from myt5_hf.optimising.optimisers import ScaledAdamW
from myt5_hf.optimising.schedules import OptimiserSettings, learning_rate
from myt5_hf.tokenizer.plain import require_codec

SCHEDULE = OptimiserSettings("adamw_scaled", "cosine", learning_rate=0.02, warmup_steps=20)
NER_LANGUAGES = ("sw", "am")
NER_BATCH = 24
# Sentences are cut to so many words for training, as long ones take most of the time.
NER_WORDS = 16
TAGS = ["O", *(f"{place}-{kind}" for kind in ("PER", "ORG", "LOC", "DATE") for place in "BI")]
TYPO_LANGUAGES = ("eng_Latn", "rus_Cyrl", "hin_Deva")
PARSING_LANGUAGES = ("en", "de", "hi")

# An example is its input and what is expected: words and their tags, or two texts.
Example = tuple[Any, Any]
Scorer = Callable[[Sequence[Example]], float]


@dataclass(frozen=True)
class Examples:
    """A task's data. What is scored is kept by language."""

    train: list[Example]
    validation: dict[str, list[Example]]
    test: dict[str, list[Example]]


def data(name: str) -> Path:
    return Path(expand_path("${MYT5_REFERENCE_DATA}"), name)


# Training


def padded(rows: Sequence[Sequence[int]], padding: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Pads to one of a few widths, as the CPU's kernels are made anew for each shape."""
    ids, mask = pad_rows(rows, padding, "cpu")
    multiple = 4 if ids.shape[1] < 64 else 16
    spare = (0, -ids.shape[1] % multiple)
    return torch.nn.functional.pad(ids, spare, value=padding), torch.nn.functional.pad(mask, spare)


def batches_of(examples: list[Example], steps: int, size: int) -> list[list[Example]]:
    """Batches hold like lengths in UTF-8, to save padding, but are sorted only four at a time."""
    order: list[Example] = []
    while len(order) < steps * size:
        order += random.sample(examples, len(examples))
    batches = []
    for start in range(0, steps * size, 4 * size):
        pool = sorted(order[start : start + 4 * size], key=lambda example: len("".join(example[0]).encode()))
        batches += [pool[at : at + size] for at in range(0, len(pool), size)]
    return random.sample(batches, steps)


def train(
    model: torch.nn.Module,
    loss_of: Callable[[list[Example]], torch.Tensor],
    batches: list[list[Example]],
) -> None:
    optimiser = ScaledAdamW(model.train().parameters(), SCHEDULE.learning_rate)
    for step, batch in enumerate(batches, 1):
        optimiser.param_groups[0]["lr"] = learning_rate(SCHEDULE, step, len(batches))
        with torch.autocast("cpu", torch.bfloat16):
            loss = loss_of(batch)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimiser.step()
        optimiser.zero_grad()
    model.eval()


def trainable(folder: Path) -> Any:
    model = load_model(folder, attn_implementation="eager", dropout_rate=0)
    fuse_layers(model)
    return model


def train_on_pairs(
    folder: Path,
    tokenizer: PreTrainedTokenizerBase,
    pairs: list[Example],
    steps: int,
    batch_size: int,
    max_new_tokens: int,
    codecs: Sequence[Codec] = (),
) -> Scorer:
    """Scores by exact match. Each batch is encoded with one of `codecs`, or else with the tokenizer's."""
    model = trainable(folder)
    codecs = codecs or [require_codec(tokenizer)]

    def loss_of(batch: list[Example]) -> torch.Tensor:
        codec = random.choice(codecs)
        inputs, targets = (codec.encode_ids(texts, (EOS_ID,)) for texts in zip(*batch, strict=True))
        ids, mask = padded(inputs, PAD_ID)
        labels, _ = padded(targets, IGNORED_LABEL)
        return model(input_ids=ids, attention_mask=mask, labels=labels, use_cache=False).loss

    train(model, loss_of, batches_of(pairs, steps, batch_size))
    unfused = load_model(folder)
    unfused.load_state_dict(model.state_dict())

    def exact_match(examples: Sequence[Example]) -> float:
        texts, targets = zip(*examples, strict=True)
        outputs = generate(unfused, tokenizer, texts, max_new_tokens=max_new_tokens, warn=False)
        return score(outputs, targets, task="semantic_parsing", resamples=1).normalised_score

    return exact_match


# Named entities


def tagged(language: str, split: str) -> list[Example]:
    examples = []
    for _, record in read_json_lines(data(f"tasks/ner/{split}/{language}.jsonl.gz"), ["text"]):
        words = list(re.finditer(b"[^ ]+", record["text"].encode()))
        tags = ["O"] * len(words)
        for span in record["spans"]:
            inside = [n for n, word in enumerate(words) if span["start_byte"] <= word.start() < span["limit_byte"]]
            for n in inside:
                tags[n] = f"{'I' if n > inside[0] else 'B'}-{span['label']}"
        examples.append(([f" {word[0].decode()}" for word in words], tags))
    return examples


def ner_examples(steps: int) -> Examples:
    """The languages are mixed at equal rates."""
    drawn = []
    for language in NER_LANGUAGES:
        pieces = [
            (words[at : at + NER_WORDS], tags[at : at + NER_WORDS])
            for words, tags in tagged(language, "train")
            for at in range(0, len(words), NER_WORDS)
        ]
        drawn += random.choices(pieces, k=steps * NER_BATCH // len(NER_LANGUAGES))
    validation, test = ({name: tagged(name, split) for name in NER_LANGUAGES} for split in ("validation", "test"))
    return Examples(drawn, validation, test)


def entities(words: list[str], tags: list[str]) -> str:
    """The tagged words, written as XTREME-UP's targets are."""
    found: list[str] = []
    for word, tag, before in zip(words, tags, ["O", *tags], strict=False):
        if tag == f"I-{before[2:]}":
            found[-1] += word
        elif tag != "O":
            found.append(f"{tag[2:]}:{word}")
    return " $$ ".join(found)


def train_tagger(folder: Path, tokenizer: PreTrainedTokenizerBase, sentences: list[Example], steps: int) -> Scorer:
    """The encoder tags each word by the mean of its tokens' states. So small a decoder does not learn to copy names."""
    model = trainable(folder)
    head = torch.nn.Linear(model.config.d_model, len(TAGS))
    codec = require_codec(tokenizer)

    def word_logits(batch: Sequence[Example]) -> torch.Tensor:
        encoded = [codec.encode_ids(words) for words, _ in batch]
        ids, mask = padded([list(chain(*words)) for words in encoded], PAD_ID)
        states = model.encoder(input_ids=ids, attention_mask=mask)[0]
        word_lengths = torch.tensor([len(word) for word in chain(*encoded)])
        return torch.segment_reduce(head(states).float()[mask.bool()], "mean", lengths=word_lengths)

    def loss_of(batch: list[Example]) -> torch.Tensor:
        labels = torch.tensor([TAGS.index(tag) for _, tags in batch for tag in tags])
        return torch.nn.functional.cross_entropy(word_logits(batch), labels)

    @torch.no_grad()
    def span_f1(examples: Sequence[Example]) -> float:
        ordered = sorted(examples, key=lambda example: len("".join(example[0])))
        with torch.autocast("cpu", torch.bfloat16):
            logits = torch.cat([word_logits(ordered[at : at + NER_BATCH]) for at in range(0, len(ordered), NER_BATCH)])
        tags = [TAGS[tag] for tag in logits.argmax(1).tolist()]
        ends = accumulate(len(words) for words, _ in ordered)
        found = [entities(words, tags[end - len(words) : end]) for (words, _), end in zip(ordered, ends, strict=True)]
        return score(found, [entities(*example) for example in ordered], task="ner", resamples=1).score

    train(torch.nn.ModuleList([model.encoder, head]), loss_of, batches_of(sentences, steps, NER_BATCH))
    return span_f1


# Pairs of texts


@cache
def typo_examples() -> Examples:
    """Single words of 5 to 12 characters as they come in running text, each with one typo."""
    generator = random.Random(0)

    def misspelt(lines: Iterable[str], count: int) -> list[Example]:
        words = regex.findall(r"\b[\p{L}\p{M}]{5,12}\b", " ".join(lines))
        return [(f" {with_typos(word, generator, 1)}", f" {word}") for word in generator.choices(words, k=count)]

    def from_flores(split: str, count: int) -> dict[str, list[Example]]:
        sentences = read_parallel(data("flores200_dataset.tar.gz"), split, TYPO_LANGUAGES)
        return {name: misspelt(sentences[name], count) for name in TYPO_LANGUAGES}

    test = from_flores("devtest", 1000)
    words = [pair for name in TYPO_LANGUAGES for pair in misspelt(read_lines(data(f"corpus/{name}.txt.xz")), 20_000)]
    return Examples(words, from_flores("dev", 500), test)


def parsing_examples() -> Examples:
    """MTOP's sentences, each with the intent and the slots of its parse, as in `play_music music_type`.

    The slots' values are left out, as so small a decoder does not learn to copy them. The labels are
    in small letters, as capitals would get no codes.
    """

    def parses(language: str, split: str) -> list[Example]:
        records = read_json_lines(data(f"tasks/semantic_parsing/{split}/{language}.jsonl.gz"), ["input", "target"])
        return [
            (record["input"], " ".join(re.findall(r"\[\w+:(\w+)", record["target"])).lower()) for _, record in records
        ]

    validation, test = ({name: parses(name, split) for name in PARSING_LANGUAGES} for split in ("validation", "test"))
    return Examples([pair for name in PARSING_LANGUAGES for pair in parses(name, "train")], validation, test)
