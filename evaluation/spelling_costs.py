"""What spelling costs in time at the small shape: a correction with and without drafts, and a training step.

Coded and spelled text take turns on the same FLORES devtest sentences. The weights are random, and outputs are
forced to be the targets, as in `myt5 bench generate`. Needs MYT5_REFERENCE_DATA.
"""

import argparse
import random
from collections import defaultdict
from pathlib import Path

import torch
from compare_encodings import RESULTS
from transformers import PreTrainedModel

from myt5_hf import MyT5Tokenizer
from myt5_hf.benchmarks.forcing import ForcedOutput
from myt5_hf.benchmarks.generation import with_typos
from myt5_hf.benchmarks.timing import in_turn, seconds
from myt5_hf.data.parallel import read_parallel
from myt5_hf.decoding.constraints import ValidCodesLogitsProcessor
from myt5_hf.decoding.search import Search
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import inferring
from myt5_hf.files.outputs import write_json
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import result_header
from myt5_hf.model.creating import create_model
from myt5_hf.process import describe_processor

LANGUAGES = ("eng_Latn", "deu_Latn", "swh_Latn", "rus_Cyrl", "arb_Arab", "hin_Deva")
SENTENCES_PER_LANGUAGE = 2


def correct(model: PreTrainedModel, tokenizer: MyT5Tokenizer, text: str, target: str, draft: bool) -> None:
    target_ids = tokenizer(target).input_ids
    output = ForcedOutput(tokenizer(text).input_ids, len(target_ids), lambda token: False, target_ids)
    with inferring(model):
        Search(model, GenerationSettings(draft=draft), [ValidCodesLogitsProcessor(tokenizer)]).run([output])


def learn(model: PreTrainedModel, tokenizer: MyT5Tokenizer, text: str, target: str) -> None:
    """The forward and backward pass. The optimiser's update is left out, as its time does not depend on the text."""
    model(**tokenizer(text, text_target=target, return_tensors="pt"), use_cache=False).loss.backward()


def measure() -> dict[str, object]:
    data = Path(expand_path("${MYT5_REFERENCE_DATA}"))
    inventory = str(data / "published/byte_maps.json.gz")
    tokenizers = {"coded": MyT5Tokenizer(inventory), "spelled": MyT5Tokenizer(inventory, spelled=True)}
    model = create_model("small", tokenizers["coded"].codec).eval()
    generator = random.Random(0)
    devtest = read_parallel(data / "flores200_dataset.tar.gz", languages=LANGUAGES)
    targets = [line for lines in devtest.values() for line in generator.sample(lines, SENTENCES_PER_LANGUAGE)]

    correct(model, tokenizers["coded"], "Warm up", "Warm up", draft=True)
    learn(model, tokenizers["coded"], "Warm up", "Warm up")
    totals: dict[str, dict[str, float]] = defaultdict(lambda: dict.fromkeys(tokenizers, 0.0))
    for index, target in enumerate(targets):
        text = with_typos(target, generator)
        for form in in_turn(tokenizers, index):
            tokenizer = tokenizers[form]
            totals["ids"][form] += len(tokenizer(target).input_ids)
            totals["seconds_without_drafts"][form] += seconds(correct, model, tokenizer, text, target, draft=False)
            totals["seconds_with_drafts"][form] += seconds(correct, model, tokenizer, text, target, draft=True)
            totals["seconds_of_training"][form] += seconds(learn, model, tokenizer, text, target)

    figures = {}
    for name, total in totals.items():
        figures[name] = {form: total[form] / len(targets) for form in tokenizers}
        figures[name]["ratio"] = total["spelled"] / total["coded"]
    device = f"{describe_processor()}, {torch.get_num_threads()} threads"
    return {**result_header("spelling_costs"), "device": device, "sentences": len(targets), "per_sentence": figures}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS)
    write_json(parser.parse_args().results / "spelling-costs.json", measure(), force=True)
