"""Do codes help or hurt on tasks? Fine-tunes the models of compare_encodings.py on NER and on correcting typos.

Every model gets the same examples in the same batches. Needs MYT5_REFERENCE_DATA, and resumes after its last model.
"""

import argparse
import random
import re
import time
from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate, chain
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import regex
import torch
from compare_encodings import RESULTS, RUNS, SEEDS, over_seeds, trained

from myt5_hf import MyT5Tokenizer, generate, load_model, score
from myt5_hf.benchmarks.generation import with_typos
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL, PAD_ID
from myt5_hf.codec.rules import pack_rules, unpack_rules
from myt5_hf.data.parallel import read_parallel
from myt5_hf.files.outputs import write_json
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import read_json_lines, read_result, result_header
from myt5_hf.files.text import read_lines
from myt5_hf.model.batching import pad_rows
from myt5_hf.model.loading import load_tokenizer
from myt5_hf.optimising.fused_layers import fuse_layers
from myt5_hf.optimising.optimisers import ScaledAdamW
from myt5_hf.optimising.schedules import OptimiserSettings, learning_rate
from myt5_hf.tokenizer.plain import require_codec

ARMS = ("utf8", "released", "bundled", "adapted")
ARMS_OF_TASK = {"ner": ARMS, "typos": (*ARMS, "bundled-dropout")}
SCHEDULE = OptimiserSettings("adamw_scaled", "cosine", learning_rate=0.02, warmup_steps=20)
NER_LANGUAGES, NER_STEPS, NER_BATCH = ("sw", "am"), 1200, 24
TYPO_LANGUAGES, TYPO_STEPS, TYPO_BATCH = ("eng_Latn", "rus_Cyrl", "hin_Deva"), 1200, 48
TAGS = ["O", *(f"{place}-{kind}" for kind in ("PER", "ORG", "LOC", "DATE") for place in "BI")]
DROPPED_SHARE, THINNED_INVENTORIES = 0.1, 8
# An example is its input and what is expected: words and their tags, or two texts.
Example = tuple[Any, Any]
Test = Callable[[Sequence[Example]], float]


def data(name: str) -> Path:
    return Path(expand_path("${MYT5_REFERENCE_DATA}"), name)


def padded(rows: Sequence[Sequence[int]], padding: int) -> tuple[torch.Tensor, torch.Tensor]:
    """To few widths, as the CPU's kernels are made anew for each shape."""
    ids, mask = pad_rows(rows, padding, "cpu")
    spare = 0, -ids.shape[1] % (4 if ids.shape[1] < 64 else 16)
    return torch.nn.functional.pad(ids, spare, value=padding), torch.nn.functional.pad(mask, spare)


def train(model: Any, loss_of: Callable[[list[Example]], Any], examples: list[Example], steps: int, size: int) -> None:
    """Batches hold like lengths in UTF-8, to save padding, but are sorted only among a few."""
    needed, batches = steps * size, []
    order = [one for _ in range(-(-needed // len(examples))) for one in random.sample(examples, len(examples))]
    for start in range(0, needed, 4 * size):
        pool = sorted(order[start : start + 4 * size], key=lambda example: len("".join(example[0]).encode()))
        batches += [pool[at : at + size] for at in range(0, len(pool), size)]
    optimiser = ScaledAdamW(model.train().parameters(), SCHEDULE.learning_rate)
    for step, batch in enumerate(random.sample(batches, steps), 1):
        optimiser.param_groups[0]["lr"] = learning_rate(SCHEDULE, step, steps)
        with torch.autocast("cpu", torch.bfloat16):
            loss = loss_of(batch)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimiser.step()
        optimiser.zero_grad()
    model.eval()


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


def pieces(examples: list[Example]) -> list[Example]:
    return [(words[at : at + 16], tags[at : at + 16]) for words, tags in examples for at in range(0, len(words), 16)]


def entities(words: list[str], tags: list[str]) -> str:
    found: list[str] = []
    for word, tag, before in zip(words, tags, ["O", *tags], strict=False):
        if tag != "O":
            found.append(found.pop() + word if tag == f"I-{before[2:]}" else f"{tag[2:]}:{word}")
    return " $$ ".join(found)


def ner(folder: Path) -> tuple[Test, dict[str, list[Example]]]:
    """The encoder tags each word by the mean of its tokens' states. So small a decoder does not learn to copy names."""
    model = load_model(folder, attn_implementation="eager", dropout_rate=0)
    codec = require_codec(load_tokenizer(folder))
    fuse_layers(model)
    tagger = torch.nn.ModuleList([model.encoder, torch.nn.Linear(model.config.d_model, len(TAGS))])

    def word_logits(batch: Sequence[Example]) -> torch.Tensor:
        sentences = [codec.encode_ids(words) for words, _ in batch]
        ids, mask = padded([list(chain(*words)) for words in sentences], PAD_ID)
        logits = tagger[1](tagger[0](input_ids=ids, attention_mask=mask)[0]).float()[mask.bool()]
        return torch.segment_reduce(logits, "mean", lengths=torch.tensor([len(word) for word in chain(*sentences)]))

    def loss_of(batch: list[Example]) -> torch.Tensor:
        labels = torch.tensor([TAGS.index(tag) for _, tags in batch for tag in tags])
        return torch.nn.functional.cross_entropy(word_logits(batch), labels)

    @torch.no_grad()
    def test(examples: Sequence[Example]) -> float:
        ordered = sorted(examples, key=lambda example: len("".join(example[0])))
        with torch.autocast("cpu", torch.bfloat16):
            logits = torch.cat([word_logits(ordered[at : at + NER_BATCH]) for at in range(0, len(ordered), NER_BATCH)])
        tags, ends = [TAGS[tag] for tag in logits.argmax(1).tolist()], accumulate(len(words) for words, _ in ordered)
        found = [entities(words, tags[end - len(words) : end]) for (words, _), end in zip(ordered, ends, strict=True)]
        return score(found, [entities(*example) for example in ordered], task="ner", resamples=1).score

    # Languages are mixed at equal rates, and sentences are cut to 16 words, as long ones take most of the time.
    share = NER_STEPS * NER_BATCH // len(NER_LANGUAGES)
    examples = [one for name in NER_LANGUAGES for one in random.choices(pieces(tagged(name, "train")), k=share)]
    train(tagger, loss_of, examples, NER_STEPS, NER_BATCH)
    return test, {name: tagged(name, "test") for name in NER_LANGUAGES}


@cache
def misspelt_words() -> tuple[list[Example], dict[str, list[Example]]]:
    """Single words of 5 to 12 characters as they come in running text, each with one typo."""
    generator, devtest = random.Random(0), read_parallel(data("flores200_dataset.tar.gz"), languages=TYPO_LANGUAGES)

    def examples(lines: Any, count: int) -> list[Example]:
        words = regex.findall(r"\b[\p{L}\p{M}]{5,12}\b", " ".join(lines))
        return [(f" {with_typos(word, generator, 1)}", f" {word}") for word in generator.choices(words, k=count)]

    corpora = (read_lines(data(f"corpus/{name}.txt.xz")) for name in TYPO_LANGUAGES)
    tests = {name: examples(devtest[name], 1000) for name in TYPO_LANGUAGES}
    return [example for lines in corpora for example in examples(lines, 20_000)], tests


def thinned(codec: Codec) -> list[Codec]:
    """Each lacks another random share of the rules; the codes keep their meaning."""
    rules, generator = list(unpack_rules(codec.maps.merge)), np.random.default_rng(0)
    masks = (generator.random(len(rules)) >= DROPPED_SHARE for _ in range(THINNED_INVENTORIES))
    tables = (pack_rules(rule for rule, kept in zip(rules, mask.tolist(), strict=True) if kept) for mask in masks)
    return [Codec(ByteMaps(codec.maps.decompose, table), known_good=True) for table in tables]


def typos(folder: Path, codecs: list[Codec]) -> tuple[Test, dict[str, list[Example]]]:
    """Each training batch is encoded with one of `codecs`, or without any with the model's own."""
    model, tokenizer = load_model(folder, attn_implementation="eager", dropout_rate=0), load_tokenizer(folder)
    codecs = codecs or [require_codec(tokenizer)]
    fuse_layers(model)

    def loss_of(batch: list[Example]) -> torch.Tensor:
        codec = random.choice(codecs)
        inputs, targets = (codec.encode_ids(texts, (EOS_ID,)) for texts in zip(*batch, strict=True))
        ids, mask = padded(inputs, PAD_ID)
        return model(input_ids=ids, attention_mask=mask, labels=padded(targets, IGNORED_LABEL)[0], use_cache=False).loss

    def test(examples: Sequence[Example]) -> float:
        texts, targets = zip(*examples, strict=True)
        outputs = generate(plain, tokenizer, texts, max_new_tokens=48)
        return score(outputs, targets, task="semantic_parsing", resamples=1).normalised_score  # exact match

    train(model, loss_of, misspelt_words()[0], TYPO_STEPS, TYPO_BATCH)
    (plain := load_model(folder)).load_state_dict(model.state_dict())
    return test, misspelt_words()[1]


def measured(runs: Path, task: str, arm: str, seed: int) -> dict[str, Any]:
    """Times are the processor's, for one thread."""
    if arm not in ARMS_OF_TASK.get(task, ()):
        raise SystemExit(f"no run {task}:{arm}; the tasks and their arms are {ARMS_OF_TASK}")
    if not (output := runs / f"{arm}-{seed}-{task}.json").exists():
        folder = trained(runs, arm.removesuffix("-dropout"), seed)
        codecs = thinned(MyT5Tokenizer().codec) if arm.endswith("-dropout") else []
        if task == "typos":
            misspelt_words()  # cached, so that reading them is not timed
        random.seed(seed)
        torch.manual_seed(seed)
        torch.set_num_threads(1)
        started = time.process_time()
        test, examples = ner(folder) if task == "ner" else typos(folder, codecs)
        tuned, scores = time.process_time(), {language: test(found) for language, found in examples.items()}
        milliseconds = 1000 * (time.process_time() - tuned) / sum(map(len, examples.values()))
        figures = {"score": fmean(scores.values()), "training_seconds": tuned - started, "ms_per_example": milliseconds}
        write_json(output, result_header("task") | figures | {"languages": scores})
    return read_result(output)


def summary(results: list[dict[str, Any]]) -> dict[str, Any]:
    times = {key: fmean(result[key] for result in results) for key in ("training_seconds", "ms_per_example")}
    languages = {name: fmean(result["languages"][name] for result in results) for name in results[0]["languages"]}
    return {"score": over_seeds([result["score"] for result in results]), **times, "languages": languages}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", metavar="TASK:ARM:SEED", help="make these runs and no summary")
    parser.add_argument("--runs", type=Path, default=RUNS)
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args()
    for task, arm, seed in (name.split(":") for name in args.only):
        print(task, arm, seed, measured(args.runs, task, arm, int(seed)), flush=True)
    if not args.only:
        tasks = {
            task: {arm: summary([measured(args.runs, task, arm, seed) for seed in SEEDS]) for arm in arms}
            for task, arms in ARMS_OF_TASK.items()
        }
        write_json(args.results / "encodings-tasks.json", result_header("task_comparison") | tasks, force=True)
