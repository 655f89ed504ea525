"""What callers hand to `generate`: all kinds of lists, blank texts, models in training, and several threads."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from samples import LEARNED

from myt5_hf import MyT5Error, generate, load_model
from myt5_hf.decoding.cuts import CutOutputs
from myt5_hf.decoding.settings import CutText

INPUTS = list(LEARNED)
OUTPUTS = list(LEARNED.values())


@pytest.fixture
def model(learned):
    return load_model(learned, dropout_rate=0.5)


@pytest.mark.parametrize("kind", [tuple, iter, np.array, lambda texts: pd.Series(texts, index=[7, 3, 5])])
def test_any_list_of_texts_is_taken_in_its_order(model, tok, kind):
    assert generate(model, tok, kind(INPUTS)) == OUTPUTS


@pytest.mark.parametrize("texts", [LEARNED, pd.DataFrame({"Hello": INPUTS}), set(INPUTS), b"Hello", None])
def test_what_is_no_list_of_texts_is_refused(model, tok, texts):
    with pytest.raises(MyT5Error, match=f"not a {type(texts).__name__}"):
        generate(model, tok, texts)


def test_a_missing_cell_and_an_unknown_keyword_are_named(model, tok):
    with pytest.raises(MyT5Error, match="item 1 of texts is"):
        generate(model, tok, pd.Series(["Hello", None]))
    for kind in (MyT5Error, TypeError):
        with pytest.raises(kind, match="unexpected argument 'max_length'; the known arguments are banned_words"):
            generate(model, tok, "Hello", max_length=5)


@pytest.mark.parametrize("flags", [[], ["--stream"], ["--chunk", 64], ["--num-beams", 2]], ids=str)
def test_a_blank_line_stays_blank(cli, learned, exported, tmp_path, flags):
    (tmp_path / "inputs.txt").write_text("Hello\n\n  \nGood morning\n")
    for folder in (learned, exported):
        assert cli("generate", folder, "--input", tmp_path / "inputs.txt", *flags).out == "Witaj\n\n  \nDzień dobry\n"


def test_a_blank_text_stays_blank_with_any_prefix_but_not_for_a_language_model(model, tok):
    assert generate(model, tok, ["", "Hello", ""], prefix="x ")[::2] == ["", ""]
    model.config.myt5_hf["finetuning"]["prefixes"] = {"de": "translate to de: "}
    assert generate(model, tok, ["translate to de: "]) == [""]
    del model.config.myt5_hf["finetuning"]
    model.config.myt5_hf["objective"] = "prefix_lm"
    assert generate(model, tok, [""], min_new_tokens=3) == [generate(model, tok, "", min_new_tokens=3)] != [""]


def test_each_module_keeps_its_mode(model, tok):
    for outer, inner in ((True, False), (False, True)):
        model.train(outer).encoder.train(inner)
        modes = [module.training for module in model.modules()]
        assert generate(model, tok, INPUTS) == OUTPUTS
        assert [module.training for module in model.modules()] == modes


def test_a_thread_that_ends_does_not_turn_anothers_dropout_on(model, tok):
    """The first call begins first and ends first, while the second waits in its decoder."""
    has_begun = {name: threading.Event() for name in ("first", "second")}
    first_has_ended = threading.Event()
    caller = threading.local()
    modes = set()

    def pause(module, *_):
        has_begun[caller.name].set()
        assert (has_begun["second"] if caller.name == "first" else first_has_ended).wait(60)
        modes.add(model.decoder.dropout.training)

    def call(name):
        caller.name = name
        return generate(model, tok, INPUTS)

    model.train().lm_head.register_forward_hook(pause)  # a hook also makes it use transformers' layers
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(call, "first")
        assert has_begun["first"].wait(60)
        second = pool.submit(call, "second")
        assert first.result() == OUTPUTS
        first_has_ended.set()
        assert second.result() == OUTPUTS
    assert modes == {False} and model.decoder.dropout.training


@pytest.mark.slow
@pytest.mark.parametrize("is_compiled", [False, True])
def test_many_threads_get_the_outputs_of_one(model, tok, is_compiled):
    if is_compiled:
        model.compile()
    model.train()
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda beams: generate(model, tok, INPUTS, num_beams=beams), [1, 2] * 8)
    assert list(found) == [OUTPUTS] * 16


@pytest.mark.parametrize(
    ("texts", "said", "unsaid"),
    [
        (["fine", CutText("It costs 1" + "0" * 50)], "for input 2 repeats '0' from its character 11 on", "raise"),
        ([CutText("so " + "and on " * 9 + "an")], "repeats ' and on' from its character 3 on", "raise"),
        ([CutText("A title\n" + "-" * 40 + "\nand a text that goes")], "raise --max-new-tokens", "loop"),
        ([CutText("la" * 30), CutText("a long text")], "for the others, raise --max-new-tokens", "input 2"),
    ],
)
def test_an_output_that_loops_is_not_told_to_be_longer(texts, said, unsaid):
    cuts = CutOutputs()
    for number, text in enumerate(texts, 1):
        cuts.add(text, f"input {number}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cuts.warn(60)
    (warning,) = caught
    assert said in str(warning.message) and unsaid not in str(warning.message)


def test_the_commands_say_where_an_output_loops(cli, learned, tmp_path, monkeypatch):
    monkeypatch.setattr("myt5_hf.decoding.texts.output_text", lambda *_: CutText("\x9b" + "0" * 40))
    (tmp_path / "test.csv").write_text("input,target\nHello,Witaj\n")
    assert "for input 1 repeats '0' from its character 2" in cli("generate", learned, "Hello").err
    printed = cli("evaluate", "--model", learned, "--data", tmp_path / "test.csv", "--errors", 1, "--json")
    assert "for example 1 of default repeats '0'" in printed.err
    assert "\\u009b000" in printed.out and "\x9b" not in printed.out
