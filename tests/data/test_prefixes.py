"""A translation model is asked in the words that it was trained with."""

import json
import shutil

import pytest
from samples import edit_json, write_json_lines

from myt5_hf.decoding.settings import Hypothesis
from myt5_hf.decoding.torch_batches import BatchRunner

pytestmark = pytest.mark.slow
RECORDS = [{"input": f"text {index}", "target": "b"} for index in range(10)]


@pytest.fixture
def trained(cli, checkpoint, tmp_path):
    def train(*names, flags=()):
        files = [write_json_lines(tmp_path / "data" / name, RECORDS) for name in names]
        arguments = [
            "--data",
            files[0] if len(files) == 1 else tmp_path / "data",
            "--max-steps",
            1,
            "--set",
            "batch_size=2",
        ]
        cli(
            "finetune", "--task", "translation", "--model", checkpoint, "--output", tmp_path / "run", *arguments, *flags
        )
        return tmp_path / "run"

    return train


@pytest.fixture
def asked(cli, tmp_path, monkeypatch):
    """What the model is given, by a model that repeats its input."""

    def repeat(rows, stream):
        return [[Hypothesis(row, None)] for row in rows]

    monkeypatch.setattr(BatchRunner, "for_tokenizer", lambda *_: repeat)

    def evaluate(model, name, *flags, **expected):
        data, out = write_json_lines(tmp_path / name, RECORDS[:1]), tmp_path / "out"
        arguments = ["--task", "translation", "--model", model, "--data", data, "--predictions", out, "--force"]
        cli("evaluate", *arguments, *flags, **expected)
        return expected or json.loads((out / "translation/test" / name).read_text())["prediction"]

    return evaluate


def test_data_without_a_language_trains_and_is_asked_without_a_prefix(cli, trained, asked):
    model = trained("pairs.jsonl")
    assert asked(model, "heldout.jsonl") == asked(model, "en2de.jsonl") == "text 0"
    output = cli("generate", model, "x")
    assert output.out == "x\n" and "warning" not in output.err
    cli("generate", model, "x", "--target-language", "de", fails="fine-tuned without a target-language prefix")


def test_one_prefix_is_used_unasked_and_another_is_refused(cli, trained, asked):
    model = trained("pairs.jsonl", flags=["--target-language", "yor"])
    assert asked(model, "heldout.jsonl") == asked(model, "en2yo.jsonl") == "translate to yor: text 0"
    asked(model, "en2de.jsonl", fails="not trained to translate to en2de; it knows yor")
    assert (
        cli("generate", model, "x").out == cli("generate", model, "translate to yor: x").out == "translate to yor: x\n"
    )
    assert "translate to yor: <input>" in (model / "README.md").read_text()


def test_of_several_prefixes_one_must_be_chosen(cli, trained, asked):
    model = trained("train/en2de.jsonl", "train/en2te.jsonl")
    asked(model, "heldout.jsonl", fails="pass --target-language with one of de, te")
    assert asked(model, "heldout.jsonl", "--target-language", "te") == "translate to te: text 0"
    cli("generate", model, "x", "--target-language", "fr", fails="it knows de, te")
    assert "pass --target-language with one of de, te" in cli("generate", model, "x").err


@pytest.mark.parametrize(
    ("name", "prefix"), [("pairs", "translate to pairs: "), ("wmt2024", "translate to 4: "), ("default", "")]
)
def test_the_first_releases_checkpoints_get_what_they_were_trained_with(cli, learned, asked, tmp_path, name, prefix):
    model = shutil.copytree(learned, tmp_path / "model")
    record = json.loads((model / "config.json").read_text())["myt5_hf"]
    edit_json(
        model / "config.json", myt5_hf=record | {"finetuning": {"task": "translation", "target_language_prefix": True}}
    )
    edit_json(model / "results.json", languages=[name])
    assert asked(model, "heldout.jsonl") == f"{prefix}text 0"
    assert cli("generate", model, "x").out == f"{prefix}x\n"


def test_one_file_is_enough(cli, checkpoint, tmp_path):
    data = write_json_lines(tmp_path / "all.jsonl", [*RECORDS, {"input": "no target"}])
    arguments = ["finetune", "--task", "pairs", "--model", checkpoint, "--data", data, "--output", tmp_path / "run"]
    arguments += ["--max-steps", 1, "--set", "batch_size=2", "--validation-share", 0.2, "--json"]
    cli(*arguments, fails="all.jsonl, line 11: no field 'target'")
    result = json.loads(cli(*arguments, "--skip-bad-records").out)
    assert (result["examples"], result["bad_records"], list(result["validation"]["languages"])) == (8, 1, ["default"])


def test_generate_reads_the_input_side_of_a_table(cli, checkpoint, asked, tmp_path):
    data = write_json_lines(tmp_path / "test.jsonl", RECORDS[:2])
    assert cli("generate", checkpoint, "-i", data).out == "text 0\ntext 1\n"
    (tmp_path / "forms").write_text("kiel\tkiltu\tPL\n")
    assert (
        cli("generate", checkpoint, "-i", tmp_path / "forms", "--input-column", 1, "--input-column", 3).out
        == "kiel PL\n"
    )
    assert cli("generate", checkpoint, "-i", tmp_path / "forms").out == "kiel\\tkiltu\\tPL\n"


@pytest.mark.slow
def test_language_prefixes_in_any_task(cli, checkpoint, trained, asked, tmp_path):
    for name in ("train/kor_train.tsv", "train/sr_Latn.tsv", "train/sr_Cyrl.tsv", "dev/kor_dev.tsv"):
        (tmp_path / "words" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "words" / name).write_text("input\ttarget\nab\tab\ncd\tc d\n")
    model = tmp_path / "model"
    flags = ["--task", "pairs", "--language-prefix", "--metric", "exact_match", "--max-steps", 1, "--json"]
    flags += ["--model", checkpoint, "--set", "batch_size=2"]
    printed = cli("finetune", *flags, "--data", tmp_path / "words", "--output", model)
    assert "kor: ab" in printed.err and json.loads(printed.out)["validation"]["copy_score"] == 50
    assert json.loads((model / "config.json").read_text())["myt5_hf"]["format_version"] == 2
    assert '"kor: ' in (model / "README.md").read_text()

    for language, prefix in (("kor", "kor"), ("ko", "kor"), ("sr_Latn", "sr_Latn")):
        assert cli("generate", model, "x", "--target-language", language).out == f"{prefix}: x\n"
    assert cli("generate", model, "kor: x").out == "kor: x\n"
    cli("generate", model, "x", fails="pass --target-language with one of kor, sr_Cyrl, sr_Latn")
    cli("generate", model, "x", "--target-language", "sr", fails="sr may be sr_Cyrl or sr_Latn")
    cli("generate", model, "x", "--target-language", "fr", fails="not trained on the language fr")

    cli("evaluate", "--model", model, "--data", tmp_path / "words/dev/kor_dev.tsv", "--predictions", tmp_path / "out")
    (predictions,) = (tmp_path / "out").rglob("*.jsonl")
    assert json.loads(predictions.read_text().splitlines()[0])["prediction"] == "kor: ab"
    unnamed = write_json_lines(tmp_path / "pairs.jsonl", RECORDS)
    cli("evaluate", "--model", model, "--data", unnamed, fails="pass --target-language with one of")
    cli("finetune", *flags, "--data", unnamed, "--output", tmp_path / "other", fails="pairs.jsonl names none")
    assert asked(trained("en2de.jsonl", flags=["--language-prefix"]), "de.jsonl") == "en2de: text 0"


def test_validating_on_a_language_that_is_not_trained_gets_a_warning(cli, checkpoint, tmp_path):
    for name in ("train/de.jsonl", "train/fr.jsonl", "dev/nl.jsonl"):
        write_json_lines(tmp_path / "data" / name, RECORDS[:2])
    flags = ["--task", "pairs", "--language-prefix", "--max-steps", 1, "--set", "batch_size=2"]
    printed = cli("finetune", *flags, "--model", checkpoint, "--data", tmp_path / "data", "--output", tmp_path / "out")
    assert "nl is validated on, but the training data has only de, fr" in printed.err


def test_an_adapters_checkpoints_know_its_prefixes_and_unicode_form(cli, trained):
    adapter = trained("train/de.jsonl", "train/fr.jsonl", flags=["--lora", "--language-prefix", "--normalise", "nfd"])
    (step,) = adapter.glob("checkpoints/checkpoint-*")
    for name in ("myt5_hf.json", "generation_config.json"):
        assert (step / name).read_text() == (adapter / name).read_text()
    cli("generate", step, "x", fails="pass --target-language with one of de, fr")
