"""The objective `repair`: its examples, and runs of it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from samples import ALL_SENTENCES, largest_difference, settings_flags

from myt5_hf import MyT5Error
from myt5_hf.codec.codec import load_codec
from myt5_hf.optimising.packed_stacks import _PackedStack
from myt5_hf.pretraining import run as pretraining_run
from myt5_hf.pretraining.mixture import pack
from myt5_hf.pretraining.objectives import create_objective, row_lengths
from myt5_hf.pretraining.prepared.shuffle import RowRandom
from myt5_hf.pretraining.recipe import DamageSettings, ObjectiveSettings, load_pretraining_recipe
from myt5_hf.pretraining.repair import MASK_ID

SETTINGS = ObjectiveSettings("repair", input_length=96, mean_span_length=4, median_length=16)
NO_DAMAGE = dict.fromkeys(("typos", "marks", "case", "spaces", "punctuation", "masks"), 0.0)
DOCUMENTS = [*ALL_SENTENCES, "今日、子供たちは学校で本を読んでいます。"]
REPAIR = settings_flags(objective__kind="repair", objective__input_length=48, data__spelled_share=0.5)


@pytest.fixture(scope="module")
def rows():
    ids = pack(load_codec(), DOCUMENTS * 80)
    return ids[: 200 * 96].reshape(200, 96)


def examples(rows, settings=SETTINGS, spelled_share=0.0):
    """Each example's input and target, as ids without the eos."""
    batch = create_objective(settings, load_codec(), spelled_share)(rows, np.random.default_rng(0))
    found = []
    for inputs, labels, (input_length, target_length) in zip(
        batch["input_ids"].tolist(), batch["labels"].tolist(), row_lengths(batch).T, strict=True
    ):
        assert inputs[input_length - 1] == labels[target_length - 1] == 1
        found.append((inputs[: input_length - 1], labels[: target_length - 1]))
    return found


def text_of(ids):
    return load_codec().decode(bytes(ord("_") if token == MASK_ID else token - 3 for token in ids))


@pytest.mark.parametrize("spelled_share", [0.0, 1.0])
def test_targets_are_clean_passages_from_a_word_to_the_whole_length(rows, spelled_share):
    found = examples(rows, spelled_share=spelled_share)
    codec = load_codec().with_spelled(bool(spelled_share))
    for _, target in found:
        assert text_of(target) in " ".join(DOCUMENTS * 2)
        assert codec.encode_ids([text_of(target)]) == [target]
    lengths = [len(ids) for example in found for ids in example]
    assert min(lengths) < 6 and 64 < max(lengths) < 96


@pytest.mark.parametrize(
    ("kind", "holds"),
    [
        ("case", lambda damaged, clean: damaged.lower() == clean.lower()),
        ("spaces", lambda damaged, clean: damaged.replace(" ", "") == clean.replace(" ", "")),
        ("punctuation", lambda damaged, clean: [*filter(str.isalpha, damaged)] == [*filter(str.isalpha, clean)]),
        ("marks", lambda damaged, clean: damaged.count(" ") == clean.count(" ")),
        ("typos", lambda damaged, clean: set(damaged) <= set(clean)),
        ("masks", lambda damaged, clean: all(part in clean for part in damaged.split("_")) and "_" in damaged),
    ],
)
def test_each_kind_of_damage_can_be_had_alone(rows, kind, holds):
    settings = replace(SETTINGS, clean_share=0, damage=DamageSettings(**NO_DAMAGE | {kind: 1.0}))
    pairs = [(text_of(inputs), text_of(target)) for inputs, target in examples(rows, settings)]
    assert all(holds(*pair) for pair in pairs)
    assert sum(damaged != clean for damaged, clean in pairs) > len(pairs) / 4


def test_clean_texts_stay_clean(rows):
    assert all(inputs == target for inputs, target in examples(rows, replace(SETTINGS, clean_share=1)))


def test_an_example_depends_only_on_its_row_and_its_key(rows):
    objective = create_objective(SETTINGS, load_codec(), 0.5)
    keys = np.arange(8, dtype=np.uint64)
    together = objective(rows[:8], RowRandom(keys))["input_ids"][5]
    (alone,) = objective(rows[5:6], RowRandom(keys[5:6]))["input_ids"]
    assert together[together > 0].tolist() == alone.tolist()


def test_its_settings_are_refused_for_another_objective():
    with pytest.raises(MyT5Error, match="typo_rate has no effect unless kind is repair"):
        load_pretraining_recipe("debug", ["objective.typo_rate=0.2"])


@pytest.fixture
def pretrain(cli, corpus, maps_file, tmp_path):
    def run(name, *flags, data=corpus):
        places = ["--data", data, "--byte-maps", maps_file, "--output", tmp_path / name]
        return cli("pretrain", "--recipe", "debug", *places, *REPAIR, *flags)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("is_prepared", [False, True])
def test_a_run_with_muon_and_dropout_resumes_exactly(cli, pretrain, corpus, maps_file, tmp_path, is_prepared):
    data = tmp_path / "prepared" if is_prepared else corpus
    if is_prepared:
        places = ["--data", corpus, "--byte-maps", maps_file, "--output", data]
        cli("prepare", "--recipe", "debug", "--workers", 1, *places, *REPAIR)
    flags = settings_flags(optimiser__kind="muon", model__dropout=0.1)
    pretrain("whole", *flags, "--max-steps", 4, data=data)
    pretrain("parts", *flags, "--max-steps", 2, data=data)
    pretrain("parts", *flags, "--max-steps", 4, "--resume", data=data)
    assert largest_difference(tmp_path / "whole", tmp_path / "parts") == 0
    cli("infill", tmp_path / "whole", "a <extra_id_0>", fails="trained to write whole texts")


@pytest.mark.slow
def test_the_fast_layers_and_any_passes_make_the_update_of_transformers_layers(pretrain, tmp_path, monkeypatch):
    train_step = pretraining_run.train_step
    are_packed = []

    def noted(model, *arguments, **options):
        are_packed.append(isinstance(model.encoder, _PackedStack))
        return train_step(model, *arguments, **options)

    monkeypatch.setattr(pretraining_run, "train_step", noted)
    flags = ["--max-steps", 1, *settings_flags(optimiser__kind="adafactor", optimiser__learning_rate=1e-3)]
    pretrain("fast", *flags)
    pretrain("plain", *flags, *settings_flags(run__gradient_checkpointing=True, run__micro_batch_size=1))
    assert are_packed == [True, False]
    assert largest_difference(tmp_path / "fast", tmp_path / "plain") < 1e-5


@pytest.mark.slow
def test_adapting_keeps_repair_or_turns_to_it(cli, pretrain, checkpoint, corpus, tmp_path):
    pretrain("repairer", "--max-steps", 2)
    for name, parent, flags in (("kept", tmp_path / "repairer", []), ("turned", checkpoint, REPAIR[:4])):
        places = ["--data", corpus, "--byte-maps", "utf8", "--output", tmp_path / name, "--languages", "pol_Latn"]
        said = cli("adapt", parent, *places, "--max-steps", 1, *flags).err
        assert ("was not trained to repair" in said) == (name == "turned")
        results = json.loads((tmp_path / name / "results.json").read_text())
        assert (results["recipe"]["objective"]["kind"], results["recipe"]["objective"]["input_length"]) == (
            "repair",
            48,
        )
        assert 5 < results["validation"]["parent_bits_per_utf8_byte"] < 12
