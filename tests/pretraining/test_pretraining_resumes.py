"""Resuming notices changed data, blames no sound checkpoint, and is refused by releases that would get it wrong."""

import gzip
import json
import os
import shutil

import pytest
import torch
from accelerate import Accelerator
from samples import edit_json, largest_difference, write_json_lines
from torch.distributed.checkpoint import CheckpointException

from myt5_hf import MyT5Error
from myt5_hf.codec.codec import utf8_codec
from myt5_hf.pretraining.corpora import find_corpora
from myt5_hf.pretraining.prepared import shards
from myt5_hf.pretraining.readers import fingerprint_files
from myt5_hf.pretraining.recipe import DatasetSettings, DataSettings
from myt5_hf.pretraining.streamed import LanguageStream

TEXTS = [f"Der Fluss {number:03d}" for number in range(200)]
CHANGED = "the text of de has changed, or is in another order"
slow = pytest.mark.slow


@pytest.fixture
def write_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(texts):
        write_json_lines(tmp_path / "text/de.jsonl", [{"text": text} for text in texts])

    write(TEXTS)
    return write


@pytest.fixture
def prepare(cli, maps_file, write_text):
    common = "prepare", "--recipe", "debug", "--data", "text", "--byte-maps", maps_file, "--workers", 1, "--all"
    return lambda output, *more, **checks: cli(*common, "--output", output, *more, **checks)


@pytest.fixture
def train(cli, maps_file, write_text):
    def run(data, steps, *more, output="run", **checks):
        common = "pretrain", "--recipe", "debug", "--byte-maps", maps_file, "--resume", "--output", output
        return cli(*common, "--data", data, "--max-steps", steps, *more, **checks)

    return run


def as_second_release_left_it(run):
    """Removes what that release did not store."""
    for path in (run / "run.json", *run.glob("checkpoints/*/training_state.json")):
        record = json.loads(path.read_text())
        record.pop("fingerprints", None)
        del record["identity"]["data_rules"]
        for name in ("spelled_share", "normalise", "quotes"):
            del record["identity"]["data"][name]
        for stream in record.get("data", {}).values():
            stream.pop("checksum", None)
        path.write_text(json.dumps(record))


@slow
def test_a_run_refuses_text_or_shards_in_another_order_but_not_a_moved_copy(train, prepare, write_text):
    prepare("data")
    train("data", 1, output="of_shards")
    train("text", 1)
    shutil.copytree("text", "moved")
    write_text(TEXTS[::-1])
    prepare("shuffled")
    train("text", 2, fails=CHANGED)
    train("shuffled", 2, output="of_shards", fails="corpus.de: was prepared")
    train("data", 2, "--set", "seed=1", output="of_shards", fails="seed: was 0, is 1")
    write_text([TEXTS[0].upper(), *TEXTS[1:]])
    prepare("other_held_out")
    train("other_held_out", 2, output="of_shards", fails=CHANGED)
    train("moved", 2)


@pytest.mark.parametrize("is_old", [False, True])
def test_preparing_does_not_resume_on_text_in_another_order(prepare, write_text, tmp_path, is_old):
    prepare("data", "--part", "2/2")
    if is_old:
        plan = shards.read_record(tmp_path / "data/plan.json")
        del plan["fingerprints"], plan["data_rules"]
        shards.write_record(tmp_path / "data/plan.json", plan)
    write_text(TEXTS[::-1])
    prepare("data", fails=CHANGED)
    write_text(TEXTS)
    prepare("data")


def test_a_fingerprint_follows_the_content_alone(tmp_path):
    def of(content, name="a.txt"):
        (tmp_path / name).write_bytes(content)
        return fingerprint_files([tmp_path / name])

    first, second, third = (os.urandom(3 << 20) for _ in range(3))
    assert of(b"x" + first + second + third) == of(b"x" + first + second + third, "b.txt")
    assert of(first + second + third + first) != of(first + third + second + first)
    packed = [gzip.compress(text, mtime=date) for text, date in ((b"a\nb\n", 1), (b"a\nb\n", 2), (b"b\na\n", 1))]
    same, again, other = (of(content, "a.txt.gz") for content in packed)
    assert same == again != other


@slow
def test_a_stream_notices_another_block_whatever_its_source(write_text, tmp_path):
    dataset = DatasetSettings("json", data_files=f"{tmp_path}/text/{{language}}.jsonl", languages=["de"])
    data = DataSettings(dataset=dataset, shuffle_documents=7, sizes={"de": 1})
    corpus = find_corpora(data)[0]["de"]
    stream = LanguageStream("de", corpus, utf8_codec(), data, 0)
    stream.take(500)
    before = corpus.fingerprint()
    write_text(TEXTS[::-1])
    assert corpus.fingerprint() != before
    stream.restore(stream.state())
    with pytest.raises(MyT5Error, match=CHANGED):
        stream.take(1)


@slow
def test_a_run_of_the_second_release_keeps_its_labels_and_quotes(train, tmp_path):
    # That release took the quotes off each cell that had them, and a shard's number for a language.
    rows = [f'"Zitat {number}"' if number % 2 else f'Er sagte "ja" {number}' for number in range(200)]
    for folder, texts in (("quoted", rows), ("bare", [row.strip('"') for row in rows])):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "de.tsv").write_text("id\ttext\n" + "".join(f"1\t{text}\n" for text in texts))
    train("bare", 2, output="whole")
    train("bare", 1)
    as_second_release_left_it(tmp_path / "run")
    size = (tmp_path / "quoted/de.tsv").stat().st_size
    for path in (tmp_path / "run/run.json", tmp_path / "run/checkpoints/step-0000001/training_state.json"):
        identity = json.loads(path.read_text())["identity"]
        identity["corpus"]["de"] = f"1 files of {size} bytes"
        edit_json(path, identity=identity)
    train("quoted", 2)
    assert largest_difference(tmp_path / "whole", tmp_path / "run") == 0
    assert "data_rules" not in (tmp_path / "run/checkpoints/step-0000002/training_state.json").read_text()


@slow
def test_only_damage_is_reported_as_damage(train, tmp_path, monkeypatch):
    train("text", 1)
    with pytest.raises(RuntimeError) as refused:
        torch.empty(1 << 60, dtype=torch.uint8)
    of_fsdp = CheckpointException("read", {1: (torch.OutOfMemoryError(), None)})
    for error in (refused.value, of_fsdp):

        def fail(*_, error=error):
            raise error

        with monkeypatch.context() as patch:
            patch.setattr(Accelerator, "load_state", fail)
            train("text", 2, fails="ran out of memory while loading")
    weights = tmp_path / "run/checkpoints/step-0000001/pytorch_model.bin"
    weights.write_bytes(weights.read_bytes()[:1000])
    train("text", 2, fails="step-0000001 is damaged")
    weights.rename(weights.with_name("pytorch_model_fsdp.bin"))
    train("text", 2, fails="was saved with FSDP")


@slow
def test_fp32_wins_over_the_accelerate_config(train, tmp_path, monkeypatch):
    train("text", 1, output="plain")
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "bf16")  # as `accelerate launch` passes it on
    assert "mixed_precision, bf16, is not used" in train("text", 1).err
    assert largest_difference(tmp_path / "plain", tmp_path / "run") == 0


@slow
@pytest.mark.parametrize(
    ("setting", "version"),
    [("data.normalise=none", 1), ("data.normalise=nfc", 2), ("data.spelled_share=0.5", 2)],
)
def test_the_format_version_rises_only_with_a_new_setting(train, prepare, tmp_path, setting, version):
    prepare("data", "--set", setting)
    train("data", 1, "--set", setting)
    for name in ("data/plan", "data/manifest", "run/run", "run/checkpoints/step-0000001/training_state"):
        assert json.loads((tmp_path / f"{name}.json").read_text())["format_version"] == version


@pytest.mark.parametrize(("quotes", "first"), [("text", '"Zitat"'), ("spreadsheet", "Zitat")])
def test_quotes_are_read_as_the_flag_says(cli, tmp_path, quotes, first):
    (tmp_path / "de.tsv").write_text("id\ttext\n" + '1\t"Zitat"\n' * 20)
    flags = "--recipe", "debug", "--byt5", "--workers", 1, "--quotes", quotes
    cli("prepare", *flags, "--data", tmp_path / "de.tsv", "--output", tmp_path / "data")
    held_out = shards.read_manifest(tmp_path / "data")["languages"]["de"]["held_out"]
    assert shards.read_held_out(tmp_path / "data", held_out)[0] == first
