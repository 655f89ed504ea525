"""`--corrupt`: training on clean text, and what the checkpoint then does with long lines."""

import json

import pytest

import myt5_hf
from myt5_hf.decoding import texts

pytestmark = pytest.mark.slow
LINES = [f"Idziemy nad rzekę {number}. W Kenii jest ciepło! " * (1 + number % 5) for number in range(20)]


@pytest.fixture(scope="module")
def restorer(checkpoint, tmp_path_factory):
    folder = tmp_path_factory.mktemp("restorer") / "model"
    options = {"recipe": "tiny", "max_steps": 2, "settings": {"piece_tokens": 64, "max_target_tokens": 90}}
    result = myt5_hf.finetune(
        checkpoint, LINES, output=folder, corrupt=["case", "marks"], validation_share=0.1, **options
    )
    assert result.corrupt == ["marks", "case"]
    assert result.examples > 2 * len(LINES) and result.truncated_inputs == result.truncated_targets == 0
    return folder


def test_the_checkpoint_and_its_card_record_it(restorer):
    record = json.loads((restorer / "config.json").read_text())["myt5_hf"]["finetuning"]
    assert record["corrupt"] == ["marks", "case"] and 40 < record["longest_input"] <= 64
    assert "`--corrupt` with marks, case" in (restorer / "README.md").read_text()


def test_evaluate_takes_plain_text_or_pairs(restorer, tmp_path):
    (tmp_path / "plain.txt").write_text("Żółw śpi.\n", encoding="utf-8")
    (tmp_path / "pairs.csv").write_text("input,target\nzolw,żółw\n", encoding="utf-8")
    (tmp_path / "labelled.csv").write_text("label,sentence\nx,Żółw śpi.\n", encoding="utf-8")
    for data, reading, pair in (
        (tmp_path / "plain.txt", {}, ("zolw spi.", "Żółw śpi.")),
        (["Żółw śpi."], {}, ("zolw spi.", "Żółw śpi.")),
        (["Żółw śpi."], {"corrupt": "spaces"}, ("Żółwśpi.", "Żółw śpi.")),
        (tmp_path / "labelled.csv", {"input_column": "sentence"}, ("zolw spi.", "Żółw śpi.")),
        (tmp_path / "pairs.csv", {}, ("zolw", "żółw")),
    ):
        with pytest.warns(UserWarning, match="cut"):
            (wrong,) = myt5_hf.evaluate(restorer, data, errors=1, generation={"max_new_tokens": 1}, **reading).errors
        assert (wrong.input, wrong.target) == pair


def test_generate_cuts_a_long_text_as_training_did(restorer, monkeypatch):
    lengths = []
    monkeypatch.setattr(texts, "check_lengths", lambda model, inputs, *_: lengths.extend(map(len, inputs)))
    model = myt5_hf.load_model(restorer)
    tokenizer = myt5_hf.MyT5Tokenizer.from_pretrained(restorer)
    myt5_hf.generate(model, tokenizer, "w kenii jest cieplo! " * 20, max_new_tokens=1, warn=False)
    assert len(lengths) > 5 and max(lengths) <= 64
