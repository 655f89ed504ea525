"""Spelled text: the tokenizer, fine-tuning, what follows a checkpoint, and a spelled share in pretraining."""

import copy
import json
import pickle
import shutil
from itertools import pairwise

import numpy as np
import pytest
import torch
import transformers
from samples import ALL_SENTENCES, SENTENCES, largest_difference, python, write_json_lines
from stand_in_hub import Repo

import myt5_hf
from myt5_hf import MyT5Error, MyT5Tokenizer
from myt5_hf.cli.main import main
from myt5_hf.codec.codec import load_codec
from myt5_hf.data.columns import Example
from myt5_hf.decoding.progress_file import ProgressFile
from myt5_hf.finetuning.spelled_choice import ExampleSample, reason_to_spell, set_spelled
from myt5_hf.model.loading import load_tokenizer
from myt5_hf.pretraining.mixture import is_spelled
from myt5_hf.pretraining.prepared import shards as layout
from myt5_hf.pretraining.recipe import load_pretraining_recipe
from myt5_hf.pretraining.streamed import Batches

TEXT = "Hello world"
LETTERS = b"hAello world"
SPELLED_IDS = [*(byte + 3 for byte in LETTERS), 1]
PAIRS = {"Hello world": "international", "walking": "the world again", "nation": "Hello"}
QUICK = {"recipe": "tiny", "max_steps": 1, "settings": {"batch_size": 2}}


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def spelled(checkpoint, tmp_path_factory):
    """A model that has learned `PAIRS`, spelled. Each of their texts has a code."""
    folder = tmp_path_factory.mktemp("spelled")
    data = write_json_lines(folder / "train.jsonl", [{"input": text, "target": PAIRS[text]} for text in PAIRS])
    arguments = ["--task", "pairs", "--recipe", "tiny", "--max-steps", 70, "--set", "batch_size=3", "--data", data]
    assert (
        main(list(map(str, ["finetune", *arguments, "--spelled", "--model", checkpoint, "--output", folder / "m"])))
        == 0
    )
    return folder / "m"


# The tokenizer


@pytest.fixture(params=["sample", "bundled", "myte-wide-v1", "released"])
def inventory(request):
    fixture = {"sample": "maps_file", "released": "released_file"}.get(request.param)
    return request.getfixturevalue(fixture) if fixture else request.param


@pytest.mark.slow
def test_everything_the_tokenizer_offers_is_spelled(inventory, tmp_path):
    coded = MyT5Tokenizer(inventory)
    tok = MyT5Tokenizer(coded.codec, spelled=True)
    assert tok(TEXT).input_ids == SPELLED_IDS != coded(TEXT).input_ids
    assert tok(TEXT, TEXT).input_ids == SPELLED_IDS * 2
    assert tok(text_target=TEXT).input_ids == SPELLED_IDS
    assert tok.encode_packed([TEXT, TEXT])[0].tobytes() == LETTERS * 2
    assert bytes.fromhex("".join(tok.morphological_encode(TEXT.encode().hex(" ").split()))) == LETTERS
    assert tok.batch_decode(tok(ALL_SENTENCES).input_ids, skip_special_tokens=True) == ALL_SENTENCES
    assert tok.decode(coded(TEXT).input_ids) == TEXT + "</s>"
    assert tok.fingerprint == coded.fingerprint
    for divided in (False, True):
        spans = tok("Hi all", return_offsets_mapping=True, divide_offsets=divided).offset_mapping
        assert [tuple(span) for span in spans[2:-1]] == [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6)]
        assert tuple(spans[0]) == (0, 1)
    windows = tok(TEXT, max_length=7, truncation=True, return_overflowing_tokens=True).input_ids
    assert windows == [[*SPELLED_IDS[:6], 1], SPELLED_IDS[6:]]
    streamer = myt5_hf.MyT5IteratorStreamer(tok, skip_special_tokens=True)
    for token in SPELLED_IDS:
        streamer.put(torch.tensor([token]))
    streamer.end()
    assert "".join(streamer) == TEXT
    for clone in (pickle.loads(pickle.dumps(tok)), copy.deepcopy(tok)):
        assert clone(TEXT).input_ids == SPELLED_IDS

    tok.save_pretrained(tmp_path)
    assert "spelled" not in read(tmp_path / "tokenizer_config.json")
    assert transformers.AutoTokenizer.from_pretrained(tmp_path)(TEXT).input_ids == SPELLED_IDS
    back = transformers.AutoTokenizer.from_pretrained(tmp_path, spelled=False)
    assert back(ALL_SENTENCES).input_ids == coded(ALL_SENTENCES).input_ids


def test_the_file_alone_remembers_the_choice(tok, tmp_path):
    tok.save_pretrained(tmp_path / "coded")
    MyT5Tokenizer.from_pretrained(tmp_path / "coded", spelled=True).save_pretrained(tmp_path / "spelled")
    loaded = MyT5Tokenizer.from_pretrained(tmp_path / "spelled")
    assert loaded.byte_maps == read(tmp_path / "spelled/byte_maps.json")
    assert loaded.byte_maps["merge_map"] == {}
    assert loaded.byte_maps["unused_merge_map"] == tok.byte_maps["merge_map"]
    loaded.spelled = False
    loaded.save_pretrained(tmp_path / "again")
    assert read(tmp_path / "again/byte_maps.json") == tok.byte_maps
    assert not MyT5Tokenizer.from_pretrained(tmp_path / "again").spelled
    with pytest.raises(MyT5Error, match="True or False"):
        loaded.spelled = "no"


def test_a_result_keeps_its_offsets_when_the_tokenizer_changes(tok):
    expected = tok(TEXT, return_offsets_mapping=True).offset_mapping
    batch = tok(TEXT)
    tok.spelled = True
    assert batch[0].offsets == expected


def test_datasets_tells_the_forms_apart(maps_file):
    from datasets.fingerprint import Hasher

    for source in (None, maps_file):
        hashes = [Hasher.hash(MyT5Tokenizer(source, spelled=spelled)) for spelled in (False, True, True)]
        assert hashes[0] != hashes[1] == hashes[2]


@pytest.mark.slow
def test_stock_transformers_spells_and_saves_it_again(spelled, tmp_path):
    code = """
import sys, transformers
tokenizer = transformers.AutoTokenizer.from_pretrained(sys.argv[1])
tokenizer.save_pretrained(sys.argv[2])
assert "myt5_hf" not in sys.modules
print(transformers.AutoTokenizer.from_pretrained(sys.argv[2])(sys.argv[3]).input_ids)
"""
    assert python(code, spelled, tmp_path, TEXT) == str(SPELLED_IDS)
    again = MyT5Tokenizer.from_pretrained(tmp_path)
    assert again.spelled and again.fingerprint == load_codec(spelled).maps.fingerprint


def test_the_python_core_spells(spelled):
    code = """
import sys
sys.modules["myt5_hf.codec._core"] = None
from myt5_hf.codec.backend import COMPILED
from myt5_hf.codec.codec import load_codec
print(COMPILED, load_codec(sys.argv[1]).encode(sys.argv[2]))
"""
    assert python(code, spelled, TEXT) == f"False {LETTERS}"


# Fine-tuning, and what follows the checkpoint


@pytest.mark.slow
def test_a_spelled_checkpoint_needs_no_flag_again(spelled, cli):
    model = myt5_hf.load_model(spelled)
    tokenizer = transformers.AutoTokenizer.from_pretrained(spelled)
    assert model.generate(**tokenizer("nation", return_tensors="pt"))[0].tolist() == [0, *SPELLED_IDS[:6], 1]
    for settings in ({}, {"draft": False}, {"num_beams": 2}):
        assert myt5_hf.generate(model, tokenizer, list(PAIRS), **settings) == list(PAIRS.values())
    assert cli("generate", spelled, "walking", "--stop", "wor").out == "the wor\n"
    assert "world" not in cli("generate", spelled, "walking", "--ban", "world", "--max-new-tokens", 20).out
    result = myt5_hf.evaluate(spelled, list(PAIRS.items()))
    assert (result.score, result["encoding"], result.spelled) == (100, "sample", True)
    assert read(spelled / "results.json")["spelled"] is True
    assert "Its text is spelled" in (spelled / "README.md").read_text(encoding="utf-8")


def test_the_constraint_allows_no_codes(tok):
    lead = tok("world").input_ids[0]
    for spelled in (False, True):
        tok.spelled = spelled
        scores = myt5_hf.ValidCodesLogitsProcessor(tok)(torch.tensor([[0]]), torch.zeros(1, 384))
        assert bool(scores[0, lead].isinf()) == spelled


@pytest.mark.slow
def test_generate_gives_a_spelled_model_its_trained_length(checkpoint):
    model = myt5_hf.load_model(checkpoint)
    model.generation_config.max_length = 531
    tokenizer = MyT5Tokenizer.from_pretrained(checkpoint, spelled=True)
    model.lm_head.weight.data.zero_()  # all tie, so the first allowed byte is written until the limit
    assert len(myt5_hf.generate(model, tokenizer, "a", min_new_tokens=530)) == 530


@pytest.mark.slow
def test_an_export_spells_without_torch(spelled, cli, tmp_path):
    cli("export", spelled, tmp_path / "served")
    code = "import sys; from myt5_hf.cli.main import main; main(sys.argv[1:]); assert 'torch' not in sys.modules"
    assert python(code, "generate", tmp_path / "served", TEXT) == PAIRS[TEXT]
    assert load_codec(tmp_path / "served").spelled


@pytest.mark.slow
def test_push_and_pull_keep_the_form(spelled, checkpoint, hub, cli, tmp_path):
    cli("push", spelled, "me/spelled")
    cli("push", checkpoint, "me/coded")
    cli("pull", "me/spelled", "--output", "copy")
    assert cli("generate", "copy", TEXT).out == PAIRS[TEXT] + "\n"
    cli("pull", "me/coded", "--output", "copy", "--tokenizer-only", "--force", fails="writes codes")
    (tmp_path / "copy/byte_maps.json").write_text("damaged")
    cli("pull", "me/coded", "--output", "copy", "--tokenizer-only", "--force", fails="writes codes")
    cli("pull", "me/spelled", "--output", "copy", "--tokenizer-only", "--force")
    assert load_codec("copy").spelled
    shutil.copytree(checkpoint, "coded")
    cli("pull", "me/spelled", "--output", "coded", "--tokenizer-only", "--force", fails="spells its text")


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.slow
def test_further_runs_keep_the_form_until_told(checkpoint, tmp_path, lora):
    start = checkpoint
    for index, (asked, expected) in enumerate([(True, True), (None, True), (False, False), (None, False)]):
        output = tmp_path / str(index)
        result = myt5_hf.finetune(start, list(PAIRS.items()), output=output, spelled=asked, lora=lora, **QUICK)
        assert result.spelled is expected
        for tokenizer in (load_tokenizer(output), transformers.AutoTokenizer.from_pretrained(output)):
            assert (tokenizer(TEXT).input_ids == SPELLED_IDS) is expected
        start = output


@pytest.mark.parametrize(
    ("task", "record"),
    [
        ("ner", {"text": TEXT, "target": "LOC: world"}),
        ("qa_in_lang", {"question": "What?", "title": "T", "context": TEXT, "target": "world"}),
        ("semantic_parsing", {"input": TEXT, "target": "[IN:GREET world ]"}),
        ("translation", {"input": TEXT, "target": "Witaj świecie"}),
    ],
)
@pytest.mark.slow
def test_every_task_can_be_spelled(checkpoint, tmp_path, task, record):
    data = {"train": {"pl": [record]}, "validation": {"pl": [record]}}
    recipe = {"base": "tiny", "spelled": True, "batch_size": 1}
    result = myt5_hf.finetune(checkpoint, data, output=tmp_path / "m", task=task, recipe=recipe, max_steps=1)
    assert result.spelled and load_codec(tmp_path / "m").spelled


@pytest.mark.slow
def test_resuming_refuses_the_other_form(checkpoint, tmp_path):
    def run(output, **options):
        return myt5_hf.finetune(checkpoint, list(PAIRS.items()), output=tmp_path / output, **QUICK, **options)

    run("spelled", spelled=True)
    with pytest.raises(MyT5Error, match="spelled: was True, is False"):
        run("spelled", resume=True)
    run("old")
    stored = read(tmp_path / "old/checkpoints/run.json")
    del stored["identity"]["spelled"], stored["identity"]["normalise"]
    (tmp_path / "old/checkpoints/run.json").write_text(json.dumps(stored))
    with pytest.raises(MyT5Error, match="spelled: was False, is True"):
        run("old", resume=True, spelled=True)
    assert run("old", resume=True, spelled=False).best_step == 1


def test_models_without_codes_refuse_the_flag(cli, tmp_path):
    cli("init", tmp_path / "byt5", "--size", "tiny", "--byte-maps", "utf8")
    with pytest.raises(MyT5Error, match="already reads every word letter by letter"):
        myt5_hf.finetune(tmp_path / "byt5", list(PAIRS.items()), output=tmp_path / "m", spelled=True, **QUICK)
    assert not (tmp_path / "m").exists()
    with pytest.raises(MyT5Error, match="subword tokenizer"):
        set_spelled(transformers.T5Tokenizer(), True, "t5")
    with pytest.warns(UserWarning, match="--no-spelled changes nothing"):
        set_spelled(transformers.ByT5Tokenizer(), False, "byt5")


@pytest.mark.slow
def test_targets_that_spelling_makes_too_long_are_reported(checkpoint, tmp_path):
    options = QUICK | {"settings": {"max_target_tokens": 8}}
    with pytest.warns(UserWarning, match="1 targets are cut to 8 tokens"):
        myt5_hf.finetune(checkpoint, [("a", "international")], output=tmp_path / "m", spelled=True, **options)


@pytest.mark.slow
def test_new_models_and_inventories_go_back_to_codes(spelled, maps_file, corpus, cli, tmp_path):
    training = "--recipe", "debug", "--data", corpus, "--languages", "eng_Latn"
    commands = {
        "init": ["init", tmp_path / "init", "--size", "tiny", "--byte-maps", spelled],
        "further": ["pretrain", *training, "--init-from", spelled, "--max-steps", 1, "--output", tmp_path / "further"],
        "new": ["pretrain", *training, "--byte-maps", spelled, "--max-steps", 1, "--output", tmp_path / "new"],
        "adapted": ["adapt", spelled, *training, "--max-steps", 1, "--output", tmp_path / "adapted"],
    }
    for name, command in commands.items():
        assert cli(*command).err.count("uses codes again") == 1
        assert not load_codec(tmp_path / name).spelled
    assert "uses codes again" in cli("prepare", *training, "--byte-maps", spelled, "--output", tmp_path / "data").err
    coded = load_codec(maps_file)
    assert all(data == coded.encode(coded.decode(data)) for data in stored_documents(tmp_path / "data"))
    with pytest.warns(UserWarning, match="uses codes again"):
        myt5_hf.build_inventory({"chr": ["ᏣᎳᎩ ᎦᏬᏂᎯᏍᏗ"] * 20}, output=tmp_path / "more.json", extend=spelled, workers=1)
    assert load_codec(tmp_path / "more.json").encode(TEXT) == coded.encode(TEXT)


@pytest.mark.slow
def test_measures_say_spelled_and_keep_their_caches_apart(spelled, parallel_folder, cli, tmp_path):
    model = myt5_hf.load_model(spelled)

    def bpeb(spell, cache):
        tokenizer = MyT5Tokenizer.from_pretrained(spelled, spelled=spell)
        return myt5_hf.bpeb(model, {"en": [TEXT]}, tokenizer=tokenizer, cache=cache)

    coded = bpeb(False, tmp_path)
    result = bpeb(True, tmp_path)
    assert result.spelled and result.mean == bpeb(True, False).mean != coded.mean
    assert "12 in spelled MYTE" in cli("inspect", TEXT, "--byte-maps", spelled).out
    assert cli("encode", parallel_folder / "eng_Latn.txt", "--byte-maps", spelled).out.startswith("107 68 104 111")
    assert "spelled text" in cli("parity", "--flores", parallel_folder, "--byte-maps", spelled).out
    assert "is spelled" in cli("inventory", "show", spelled).out
    fit = json.loads(cli("inspect", "--file", parallel_folder / "eng_Latn.txt", "--byte-maps", spelled, "--json").out)
    assert fit["lengths"]["sample (spelled)"]["bytes"] > fit["lengths"]["sample"]["bytes"]


def test_an_unfinished_output_of_an_earlier_release_counts_as_coded(tmp_path):
    ProgressFile(tmp_path / "out", {"seed": 0}, False)
    with pytest.raises(MyT5Error, match="spelled: was False, is True"):
        ProgressFile(tmp_path / "out", {"seed": 0, "spelled": True}, True)
    ProgressFile(tmp_path / "out", {"seed": 0, "spelled": False, "normalise": None}, True).remove()


# Help with the choice


@pytest.mark.slow
def test_the_summary_gives_both_lengths_and_one_suggestion(checkpoint, cli, tmp_path):
    data = write_json_lines(tmp_path / "train.jsonl", [{"input": "world", "target": "world again"}])
    common = "finetune", "--task", "pairs", "--model", checkpoint, "--data", data, "--recipe", "tiny", "--max-steps", 1
    said = cli(*common, "--output", tmp_path / "coded").err
    assert "  coded: inputs 4.0, targets 8.0 (this run)\n  spelled: inputs 6.0, targets 12.0\n" in said
    assert said.count("--spelled") == 1
    assert "--spelled" not in cli(*common, "--spelled", "--output", tmp_path / "spelled").err


@pytest.mark.parametrize(
    ("pairs", "reason"),
    [
        ([("The rivr runs to teh sea.", "The river runs to the sea.")], "copy"),
        ([("toi di hoc tieng viet", "Tôi đi học tiếng Việt")], "copy"),
        ([("今天天气很号，我们去公园散步吧。", "今天天气很好，我们去公园散步吧。")], "copy"),
        ([("knight", "n aɪ t"), ("한국어", "h a n g u g ʌ"), ("東京", "toːkjoː")], "single words"),
        ([("translate to hi: namaste", "नमस्ते"), ("<tha> ภาษา", "phasa")], "single words"),
        ([("我们明天去北京", "We go to Beijing tomorrow"), ("你好吗？", "How are you?")], None),
        ([("พรุ่งนี้เราจะไปเชียงใหม่", "We go to Chiang Mai tomorrow")], None),
        (list(zip(SENTENCES["eng_Latn"], SENTENCES["pol_Latn"], strict=True)), None),
        ([(f"a positive review, number {number}", "positive") for number in range(10)], None),
    ],
)
def test_spelling_is_suggested_for_copies_and_words(pairs, reason):
    found = reason_to_spell("pairs", [Example(*pair) for pair in pairs])
    assert reason in found if reason else found is None


def test_the_sample_is_small_and_even():
    sample = ExampleSample()
    sample.add(Example(str(number), "") for number in range(50_000))
    assert 400 < len(sample.examples) <= 1000
    assert np.mean([int(example.input) for example in sample.examples]) == pytest.approx(25_000, rel=0.1)


# A spelled share in pretraining

DOCUMENTS = [f"Hello world number {number}" for number in range(200)]
SHARE = "--set", "data.spelled_share=0.3"


def stored_documents(folder):
    for entry in read(folder / "manifest.json")["languages"].values():
        for shard in entry["shards"]:
            data = (folder / shard["data"]["file"]).read_bytes()
            offsets = np.fromfile(folder / shard["offsets"]["file"], "<i8")
            yield from (data[start : end - 1] for start, end in pairwise(offsets))


@pytest.fixture
def run(cli, maps_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_json_lines(tmp_path / "text/en.jsonl", [{"text": text} for text in DOCUMENTS])

    def run(command, data, *more, **checks):
        return cli(command, "--recipe", "debug", "--byte-maps", maps_file, "--data", data, *more, **checks)

    return run


def test_the_same_documents_are_spelled_from_files_the_hub_and_shards(run, hub, maps_file, tmp_path):
    codec = load_codec(maps_file)
    expected = sorted(codec.with_spelled(is_spelled(text, 0.3)).encode(text) for text in DOCUMENTS[10:])
    assert sum(data.startswith(LETTERS) for data in expected) == 70  # a change here would spoil resumed runs
    hub.repos["some/corpus"] = Repo()
    hub.repos["some/corpus"].commit({"en.jsonl": (tmp_path / "text/en.jsonl").read_bytes()})
    dataset = 'data.dataset={path: some/corpus, data_files: "{language}.jsonl", languages: [en]}'
    for source in ("data.path=text", dataset):
        batches = Batches(load_pretraining_recipe("debug", [source, SHARE[1]]), codec)
        ids = batches.streams["en"].take(sum(map(len, expected)) + len(expected))
        rows = np.split(ids, np.flatnonzero(ids == 1) + 1)[:-1]
        assert sorted(bytes((row[:-1] - 3).tolist()) for row in rows) == expected
        coded = Batches(load_pretraining_recipe("debug", [source]), codec)
        assert batches.available_ids("en") > 1.05 * coded.available_ids("en")
        assert np.array_equal(batches.validation()["en"][0]["labels"], coded.validation()["en"][0]["labels"])
    assert (
        "30% of the training documents are spelled" in run("prepare", "text", "--all", "--output", "data", *SHARE).err
    )
    assert sorted(stored_documents(tmp_path / "data")) == expected


@pytest.mark.parametrize("data", ["text", "prepared"])
@pytest.mark.slow
def test_a_run_with_a_share_resumes_exactly(run, data, tmp_path):
    run("prepare", "text", "--output", "prepared", *SHARE)
    run("pretrain", data, "--output", "whole", "--max-steps", 4, *SHARE)
    run("pretrain", data, "--output", "half", "--max-steps", 2, *SHARE)
    run("pretrain", data, "--output", "half", "--resume", fails="data.spelled_share")
    run("pretrain", data, "--output", "half", "--max-steps", 4, "--resume", *SHARE)
    assert largest_difference("whole", "half") == 0
    assert not load_codec("whole").spelled
    assert "30% were spelled" in (tmp_path / "whole/README.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_corpus_of_an_earlier_release_has_no_share(run, tmp_path):
    run("prepare", "text", "--output", "data")
    plan = layout.read_record(tmp_path / "data/plan.json")
    del plan["settings"]["data"]["spelled_share"], plan["settings"]["data"]["normalise"]
    layout.write_record(tmp_path / "data/plan.json", plan)
    run("prepare", "text", "--output", "data", *SHARE, fails="spelled_share: was 0.0, is 0.3")
    run("prepare", "text", "--output", "data")
    assert "spelled_share" not in read(tmp_path / "data/manifest.json")["data"]
    run("pretrain", "data", "--dry-run")
    run("pretrain", "data", "--dry-run", *SHARE, fails="pass --set data.spelled_share=0.0, or run `myt5 prepare`")


@pytest.mark.parametrize("flags", [["--byt5"], ["--byte-maps", "utf8"]])
def test_utf8_has_nothing_to_spell(cli, corpus, flags):
    cli("pretrain", "--recipe", "debug", "--data", corpus, "--dry-run", *SHARE, *flags, fails="has no codes")
