"""A function and its command do the same, and a checkpoint remembers how its data was read."""

import io
import json
import sys
import warnings
from pathlib import Path

import pytest
from samples import write_json_lines

import myt5_hf
from myt5_hf.decoding.settings import Hypothesis
from myt5_hf.decoding.torch_batches import BatchRunner
from myt5_hf.model.checkpoint import TRAINING_INPUTS

pytestmark = pytest.mark.slow
PAIRS = [(f"text {index}", "b") for index in range(10)]
INFLECTION = "go\twent\tPAST\nsee\tsaw\tPAST\nsing\tsings\tPRESENT\n"


@pytest.fixture
def train(checkpoint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def finetune(data, output="run", start=checkpoint, **settings):
        return myt5_hf.finetune(start, data, output=output, max_steps=1, settings={"batch_size": 2}, **settings)

    return finetune


@pytest.fixture
def echo(monkeypatch):
    """From now on the model repeats its input."""
    repeat = lambda rows, stream: [[Hypothesis(row, None)] for row in rows]  # noqa: E731
    return lambda: monkeypatch.setattr(BatchRunner, "for_tokenizer", lambda *_: repeat)


def asked(text, **settings):
    return myt5_hf.generate(myt5_hf.load_model("run"), myt5_hf.MyT5Tokenizer.from_pretrained("run"), text, **settings)


def test_the_function_gives_an_input_its_prefix_as_the_command_does(train, echo, cli):
    train({"train": {"en2de": PAIRS}}, task="translation")
    echo()
    prefixed = "translate to de: cat"
    assert asked("cat") == cli("generate", "run", "cat").out.strip() == prefixed
    assert asked(prefixed) == asked(prefixed, target_language="de") == asked("cat", target_language="deu") == prefixed
    assert cli("generate", "run", prefixed, "--target-language", "de").out.strip() == prefixed
    assert asked("cat", prefix="translate to de: ") == prefixed
    assert asked("cat", add_language_prefix=False) == "cat"
    with pytest.warns(UserWarning, match="not trained with 'translate to fr: '"):
        assert asked("translate to fr: cat") == "translate to fr: cat"
    with pytest.raises(myt5_hf.MyT5Error, match="already"):
        asked("translate to fr: cat", target_language="de")


def test_the_function_needs_a_language_where_the_command_does(train, echo):
    train({"kor": PAIRS, "hun": PAIRS}, language_prefix=True)
    echo()
    assert asked(["a", "kor: b"], target_language="ko") == ["kor: a", "kor: b"]
    with pytest.raises(myt5_hf.MyT5Error, match="target_language="):
        asked("a")


def test_the_function_allows_as_long_an_output_as_the_checkpoint(checkpoint, tok):
    model = myt5_hf.load_model(checkpoint)
    model.lm_head.weight.data.zero_()  # all tie, so the first allowed byte is written until the limit
    for stored, settings, length in ((531, {}, 530), (31, {}, 512), (31, {"checkpoint_settings": True}, 30)):
        model.generation_config.max_length = stored
        assert len(myt5_hf.generate(model, tok, "a", min_new_tokens=600, warn=False, **settings)) == length


def test_the_recipe_decides_the_task(train):
    assert train([("Ada", "PER: Ada")], recipe="ner").metric == "span_f1"


def test_a_checkpoint_remembers_its_columns(train, echo, cli, monkeypatch):
    for name in ("turkish-train", "turkish-test", "wider.tsv"):
        Path(name).write_text(INFLECTION.replace("\n", "\tx\n") if name == "wider.tsv" else INFLECTION)
    train("turkish-train", input_column=[1, 3], target_column=2)
    echo()
    inputs = ["go PAST", "see PAST", "sing PRESENT"]
    assert cli("generate", "run", "-i", "turkish-test").out.splitlines() == inputs
    assert cli("generate", "run", "-i", "turkish-test", "--input-column", 2).out.split() == ["went", "saw", "sings"]
    with pytest.warns(UserWarning, match="fine-tuned on 3 of these 3"):
        assert myt5_hf.evaluate("run", "turkish-test").predictions == {"turkish": inputs}
    cli("evaluate", "--model", "run", "--data", "wider.tsv", fails="--input-column")

    Path("words.txt").write_text("go PAST\n")
    assert cli("generate", "run", "-i", "words.txt").out == "go PAST\n"
    for piped, expected in ((INFLECTION, inputs), ("go\tPAST\n", ["go\\tPAST"])):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(piped.encode()))))
        said = cli("generate", "run")
        assert said.out.splitlines() == expected and ("with its tabs" in said.err) == (piped != INFLECTION)


def test_named_columns_are_found_in_any_order_and_without_their_targets(train, echo, cli):
    train([{"wrong": "teh", "right": "the", "note": "typo"}], input_column="wrong", target_column="right")
    echo()
    write_json_lines(Path("new.jsonl"), [{"note": "none", "wrong": "adn"}])
    assert cli("generate", "run", "-i", "new.jsonl").out == "adn\n"
    assert myt5_hf.evaluate("run", [{"right": "x", "note": "y", "wrong": "x"}]).score == 100
    assert myt5_hf.evaluate("run", [("x", "x")]).score == 100


def test_leaks_are_counted_by_content(train, echo, capsys):
    validation = [("text  1", "b"), ("text 2", "c"), ("new", "b")]
    assert train({"train": PAIRS, "validation": validation}).validation_inputs_seen_in_training == 2
    assert "2 of the 3 validation inputs are also training inputs" in capsys.readouterr().err
    train([("café", "b")], output="more", start="run")
    echo()
    with pytest.warns(UserWarning, match="fine-tuned on 2 of these 3 inputs"):
        leaky = [("cafe\u0301", "b"), ("text 3", "b"), ("new", "b")]
        assert myt5_hf.evaluate("more", leaky).inputs_seen_in_training == 2
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the model was fine-tuned")
        assert myt5_hf.evaluate("run", [*PAIRS[:1], *[("new", "b")] * 9]).inputs_seen_in_training == 1
    Path("run", TRAINING_INPUTS).write_text("damaged")
    with pytest.warns(UserWarning, match="cannot tell which inputs"):
        assert myt5_hf.evaluate("run", PAIRS).inputs_seen_in_training is None


@pytest.mark.parametrize("lora", [False, True])
def test_the_hashes_stay_in_the_local_folder(train, hub, lora):
    train(PAIRS, lora=lora)
    assert Path("run", TRAINING_INPUTS).exists() and TRAINING_INPUTS in Path("run/.gitignore").read_text().split()
    pushed = myt5_hf.push("run", "me/run")
    assert pushed.url and TRAINING_INPUTS not in pushed.files
    assert myt5_hf.export("run", "served").dtype == "fp32" and not Path("served", TRAINING_INPUTS).exists()
    assert not (myt5_hf.pull("me/run", "copy") / TRAINING_INPUTS).exists()


def test_the_functions_return_what_the_commands_print(checkpoint, corpus, cli, tmp_path):
    assert myt5_hf.push(checkpoint, "me/m", dry_run=True) == json.loads(
        cli("push", checkpoint, "me/m", "--dry-run", "--json").out
    )
    flags = ["--recipe", "debug", "--data", corpus, "--byte-maps", checkpoint, "--workers", 1, "--json"]
    printed = json.loads(cli("prepare", *flags, "--output", tmp_path / "one").out)
    assert myt5_hf.prepare("debug", corpus, output=tmp_path / "two", byte_maps=checkpoint, workers=1) == printed
    model, tokenizer = myt5_hf.load_model(checkpoint), myt5_hf.MyT5Tokenizer.from_pretrained(checkpoint)
    printed = json.loads(cli("infill", checkpoint, "a <extra_id_0>", "--max-new-tokens", 9, "--json").out)
    assert myt5_hf.infill(model, tokenizer, "a <extra_id_0>", 9)._asdict() == printed


def test_a_change_in_trainers_private_methods_is_reported(train, monkeypatch):
    monkeypatch.delattr("transformers.Trainer._load_rng_state")
    with pytest.raises(myt5_hf.MyT5Error, match=r"Trainer\._load_rng_state"):
        train(PAIRS)
