import json
import shutil
import signal
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import torch
from pretraining_processes import log_of, signal_once_there, start, two_ranks
from samples import largest_difference, python, settings_flags, write_json_lines
from torch.utils.flop_counter import FlopCounterMode

from myt5_hf import create_model
from myt5_hf.codec.codec import load_codec, utf8_codec
from myt5_hf.optimising.memory import activation_bytes
from myt5_hf.pretraining.dry_run import example_flops
from myt5_hf.pretraining.prepared import encoding_jobs, plan
from myt5_hf.pretraining.prepared.reading import PreparedBatches
from myt5_hf.pretraining.prepared.shuffle import RowRandom, shuffled_positions, splitmix64
from myt5_hf.pretraining.recipe import load_pretraining_recipe

TEXTS = {
    "de": [f"Straße {n:04d}\nZeile" for n in range(900)],
    "te": [f"పిల్లలు {n:04d} </s>" for n in range(300)],
}


@pytest.fixture
def prepare(cli, maps_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(encoding_jobs, "SHARD_BYTES", 2000)
    monkeypatch.setattr(plan, "PARTITION_BYTES", 2000)
    for language, texts in TEXTS.items():
        size = len(texts) // 3
        for part in range(3):
            records = [{"text": text} for text in texts[part * size : (part + 1) * size]]
            write_json_lines(tmp_path / f"text/{language}/{part}.jsonl", records)

    def run(output, *more, data="text", maps=maps_file, **checks):
        common = "--recipe", "debug", "--data", data, "--byte-maps", maps, "--workers", 1
        return cli("prepare", *common, "--output", output, *more, **checks)

    return run


@pytest.fixture
def train(cli, maps_file):
    def run(output, *more, data="data", maps=maps_file, **checks):
        common = "--recipe", "debug", "--data", data, "--byte-maps", maps
        return cli("pretrain", *common, "--output", output, *more, **checks)

    return run


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text(encoding="utf-8"))


def documents(folder, language, codec):
    for shard in manifest(folder)["languages"][language]["shards"]:
        data = np.memmap(folder / shard["data"]["file"], np.uint8, "r")
        offsets = np.memmap(folder / shard["offsets"]["file"], "<i8", "r")
        yield from (codec.decode(bytes(data[start : end - 1])) for start, end in pairwise(offsets))


def test_shards_hold_each_document_once_and_none_that_is_held_out(prepare, maps_file, tmp_path):
    result = json.loads(prepare("data", "--all", "--json").out)
    for language, texts in TEXTS.items():
        assert sorted(documents(tmp_path / "data", language, load_codec(maps_file))) == texts[10:]
        entry = manifest(tmp_path / "data")["languages"][language]
        held_out = (tmp_path / "data" / entry["held_out"]["file"]).read_text(encoding="utf-8").splitlines()
        assert [json.loads(line)["text"] for line in held_out] == texts[:10]
        assert entry["whole"] and entry["documents"] == len(texts) - 10 and len(entry["shards"]) > 2
    assert result["lanes"] == 6 and str(tmp_path) not in (tmp_path / "data/manifest.json").read_text()


@pytest.mark.slow
def test_only_what_the_recipe_uses_is_taken_and_sizes_stay_true(prepare, train, tmp_path):
    prepare("data")
    for language, entry in manifest(tmp_path / "data")["languages"].items():
        assert entry["size"]["bytes"] == sum(f.stat().st_size for f in (tmp_path / "text" / language).iterdir())
        assert not entry["whole"] and 20 * 55 < entry["ids"] < 60 * 62
    assert "warning" not in train("run", "--dry-run").err
    assert "holds only a part of de, te" in train("run", "--dry-run", "--set", "steps=100").err
    assert "was prepared with 10" in train("run", "--dry-run", "--set", "data.validation_documents=5").err
    train("run", "--set", "data.size_unit=documents", fails="has no sizes in documents")
    prepare("data", "--set", "steps=11", fails="run.steps: was 10, is 11")
    (tmp_path / "text/te/2.jsonl").unlink()
    prepare("data", fails="te: was 3 files")
    prepare("text/inside", fails="lies within the corpus")
    prepare("other", data="data", fails="is prepared already")


@pytest.mark.slow
def test_parts_and_workers_write_the_same_folder(prepare, train, tmp_path):
    prepare("whole", "--all", "--workers", 2)
    assert "3 of 6 lanes" in prepare("data", "--all", "--part", "2/2").out
    train("run", fails="it is unfinished")
    prepare("elsewhere", "--all", "--part", "1/2")
    shutil.copytree("elsewhere", "data", dirs_exist_ok=True)
    written = {file: file.stat().st_mtime_ns for file in (tmp_path / "data/shards").iterdir()}
    prepare("data", "--all")
    assert manifest(tmp_path / "data") == manifest(tmp_path / "whole")
    assert written == {file: file.stat().st_mtime_ns for file in written}


SLOWLY = """
import sys, time
from myt5_hf.cli.main import main
from myt5_hf.pretraining.prepared import encoding_jobs, plan
encoding_jobs.SHARD_BYTES = plan.PARTITION_BYTES = 2000
take = encoding_jobs.take_documents
encoding_jobs.take_documents = lambda *arguments: time.sleep(0.2) or take(*arguments)
main(["prepare", *sys.argv[1:]])
"""


@pytest.mark.slow
def test_a_killed_preparation_keeps_its_shards(prepare, maps_file, tmp_path):
    flags = "--all", "--set", "data.spelled_share=0.3"
    prepare("whole", *flags)
    command = ["prepare", "--recipe", "debug", "--data", "text", "--byte-maps", maps_file, "--workers", "1", *flags]
    (tmp_path / "slowly.py").write_text(SLOWLY)
    process = start([*command, "--output", "data"], tmp_path / "slowly.py")
    assert signal_once_there(process, tmp_path / "data", "shards/*-00001.myte", signal.SIGKILL) == -9
    first = tmp_path / "data/shards/000-de-000-00000.myte"
    written = first.stat().st_mtime_ns
    prepare("data", *flags)
    assert manifest(tmp_path / "data") == manifest(tmp_path / "whole") and first.stat().st_mtime_ns == written
    assert not list((tmp_path / "data").rglob(".*"))


@pytest.mark.slow
def test_a_bad_record_stops_it_or_is_counted(prepare, tmp_path, caplog):
    with open("text/de/2.jsonl", "a") as file:
        file.write("{oops\n")
    prepare("data", "--all", "--workers", 2, fails="2.jsonl, line 301")
    prepare("data", "--all", "--skip-bad-records")
    assert manifest(tmp_path / "data")["languages"]["de"]["bad_records"] == 1
    in_workers = "--all", "--skip-bad-records", "--workers", 2
    assert "myt5: warning: skipped text/de/2.jsonl, line 301" in prepare("heard", *in_workers).err
    caplog.set_level("ERROR", "myt5_hf")
    assert prepare("silenced", *in_workers).err == ""


@pytest.mark.parametrize(
    "name", ["shards/001-te-001-00000.myte", "shards/000-de-000-00001.offsets", "held_out/000-de.jsonl"]
)
@pytest.mark.slow
def test_damage_is_refused_by_name_and_mended(prepare, train, tmp_path, name):
    prepare("data", "--all")
    whole = (file := tmp_path / "data" / name).read_bytes()
    for damaged, cause in ((whole[:-1], "has "), (whole[:9] + b"~" + whole[10:], "was altered"), (None, "is missing")):
        file.unlink() if damaged is None else file.write_bytes(damaged)
        train("run", fails=f"{name} {cause}")
        prepare("data", "--all")
        assert file.read_bytes() == whole


@pytest.mark.slow
def test_another_inventory_manifest_or_corpus_is_refused(prepare, train, tmp_path):
    prepare("data", "--all")
    train("run", maps="utf8", fails="but this run has utf8")
    train("run", "--languages", "fr", fails="has no shards for fr")
    train("run", "--max-steps", 1)
    train("run", "--resume", data="text", fails="corpus.de: was prepared")
    text = (file := tmp_path / "data/manifest.json").read_text()
    file.write_text(text.replace('"whole": true', '"whole": false'))
    train("other", fails="manifest.json was altered")
    file.write_text(text.replace('"format_version": 1', '"format_version": 2'))
    train("other", fails="upgrade myt5-hf")


def batches_of(*settings, **place):
    return PreparedBatches(load_pretraining_recipe("debug", ["data.path=data", *settings]), utf8_codec(), **place)


def rows_of(batch):
    return [(i[i > 0].tolist(), t[t > 0].tolist()) for i, t in zip(batch["input_ids"], batch["labels"], strict=True)]


@pytest.mark.parametrize("objective", ["span_corruption", "prefix_lm"])
@pytest.mark.slow
def test_rows_depend_neither_on_the_processes_nor_on_resuming(prepare, objective):
    prepare("data", "--all", maps="utf8")
    settings = f"objective.kind={objective}", "batch_size=96"
    whole, ranks = batches_of(*settings), [batches_of(*settings, rank=rank, ranks=8) for rank in range(8)]
    for step in range(1, 30):
        resumed = batches_of(*settings)
        resumed.restore(json.loads(json.dumps(ranks[3].state())))
        expected = rows_of(whole.next(step))
        assert rows_of(resumed.next(step)) == expected
        assert [rows_of(rank.next(step)) for rank in ranks] == [expected[rank::8] for rank in range(8)]
    assert whole.state()["de"] / (29 * 96) == pytest.approx(whole.shares["de"], abs=0.03)


def test_an_epoch_covers_the_whole_language_once_in_no_order(prepare):
    prepare("data", "--all", maps="utf8")
    batches = batches_of(
        "data.languages=[de]", "batch_size=890", "objective.kind=prefix_lm", "objective.input_length=19"
    )
    batches.objective = type("Plain", (), {"example_length": 19, "__call__": lambda _, ids, random: {"ids": ids}})()
    first, second = (batches.next(step)["ids"] for step in (1, 2))
    expected = Counter(byte + 3 for text in TEXTS["de"][10:] for byte in text.encode()) + Counter({1: 890})
    assert Counter(first.ravel().tolist()) == Counter(second.ravel().tolist()) == expected
    assert first.tolist() != second.tolist()


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 16, 17, 1000, 70_000])
def test_the_shuffle_is_one_and_mixes(size):
    order = shuffled_positions(np.arange(size), np.full(size, size), np.full(size, 7, np.uint64))
    assert sorted(order) == list(range(size))
    if size >= 1000:
        assert abs(np.corrcoef(order, np.arange(size))[0, 1]) < 0.1 > abs(np.corrcoef(order[1:], order[:-1])[0, 1])


def test_each_row_draws_evenly_and_anew():
    random = RowRandom(splitmix64(np.zeros(1, np.uint64), np.arange(40_000)))
    pairs = 4 * random.integers(0, 4, 40_000) + random.integers(0, 4, 40_000)
    assert np.bincount(pairs) / 40_000 == pytest.approx([1 / 16] * 16, abs=0.005)


@pytest.mark.slow
def test_training_resumes_exactly_and_on_another_number_of_processes(prepare, train, maps_file, tmp_path):
    flags = settings_flags(objective__kind="prefix_lm", optimiser__kind="adafactor", optimiser__learning_rate=0.002)
    flags += settings_flags(data__spelled_share=0.3)
    prepare("data", *flags)
    shutil.rmtree("text")
    train("whole", *flags)
    train("same", *flags, "--max-steps", 3)
    shutil.copytree("same", "moved")
    command = ["pretrain", "--recipe", "debug", "--data", "data", "--byte-maps", maps_file, *flags, "--resume"]
    assert two_ranks([*command, "--output", "moved", "--max-steps", 7]) == [0, 0]
    for output in ("same", "moved"):
        train(output, *flags, "--resume")
    assert largest_difference(tmp_path / "whole", tmp_path / "same") == 0
    assert largest_difference(tmp_path / "whole", tmp_path / "moved") < 1e-4


@pytest.mark.parametrize("optimiser", ["adafactor", "adamw_scaled"])
@pytest.mark.slow
def test_a_dry_run_tells_what_the_run_then_takes(prepare, train, tmp_path, optimiser):
    prepare("data", "--all")
    flags = "--set", f"optimiser.kind={optimiser}"
    costs, of_text = (
        json.loads(train("run", *flags, "--dry-run", "--json", data=data).out) for data in ("data", "text")
    )
    assert "1,083,008 parameters, 10 steps" in train("run", "--dry-run").out and not (tmp_path / "run").exists()
    assert of_text["languages"]["te"] == pytest.approx(costs["languages"]["te"], rel=0.05)
    ids = manifest(tmp_path / "data")["languages"]["te"]["ids"]
    assert costs["languages"]["te"]["epochs"] == pytest.approx(
        costs["tokens"] * costs["languages"]["te"]["share"] / ids
    )
    train("run", *flags)
    written = sum(file.stat().st_size for file in (tmp_path / "run").rglob("*"))
    assert written == pytest.approx(costs["disk_bytes"]["total"], rel=0.05)
    logged = log_of(tmp_path / "run")[0]
    ratio = logged["flops_per_second"] / logged["tokens_per_second"]
    assert ratio == pytest.approx(costs["flops"] / costs["tokens"], rel=0.05)


@pytest.mark.slow
def test_flops_and_activations_are_those_that_torch_counts(maps_file):
    model, kept = create_model("tiny", maps_file, attn_implementation="eager", dropout_rate=0.0), {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with FlopCounterMode(display=False) as counter, torch.autograd.graph.saved_tensors_hooks(keep, lambda t: t):
        model(torch.ones(8, 200, dtype=int), labels=torch.ones(8, 50, dtype=int), use_cache=False).loss.backward()
    assert counter.get_total_flops() == 8 * example_flops(model.config, 200, 50)
    activations = sum(kept.values()) - 4 * model.num_parameters()
    assert activations == pytest.approx(8 * activation_bytes(model.config, 200, 50, False, False), rel=0.2)


@pytest.mark.slow
def test_preparing_needs_neither_torch_nor_transformers(corpus, tmp_path):
    code = "import sys; sys.modules.update(torch=None, transformers=None); from myt5_hf.cli.main import main; main()"
    arguments = (
        "prepare",
        "--recipe",
        "debug",
        "--byt5",
        "--data",
        corpus,
        "--workers",
        1,
        "--output",
        tmp_path / "data",
    )
    assert python(code, *arguments).endswith("to `myt5 pretrain`.")
