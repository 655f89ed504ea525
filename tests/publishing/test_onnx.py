"""ONNX exports in ONNX Runtime, and what both formats keep of an inventory."""

import json
import os

import numpy as np
import onnx
import pytest
import torch
from onnxruntime import InferenceSession
from samples import ALL_SENTENCES, LEARNED
from stand_in_hub import USER
from transformers import ByT5Tokenizer, T5Config, T5ForConditionalGeneration

import myt5_hf
from myt5_hf import MyT5Error, MyT5Tokenizer
from myt5_hf.codec.codec import load_codec
from myt5_hf.codec.layout import BYTE_OFFSET
from myt5_hf.model.checkpoint import ONNX_GRAPHS, PAGE_FILES, Checkpoint
from myt5_hf.model.creating import create_config
from myt5_hf.publishing.export import export
from myt5_hf.publishing.onnx_graphs import check_exportable, decoder_graph, encoder_graph

pytestmark = pytest.mark.slow


@pytest.fixture(scope="session")
def spelled_mini(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spelled-mini")
    myt5_hf.load_model("myt5-mini").save_pretrained(folder)
    MyT5Tokenizer(spelled=True).save_pretrained(folder)
    return folder


@pytest.fixture
def site(learned, tmp_path):
    myt5_hf.export(learned, tmp_path / "site", format="onnx")
    return tmp_path / "site"


@pytest.mark.parametrize("kind", ["mini", "relu", "gelu"])
def test_logits_are_torchs_with_padding_long_distances_and_a_cache(kind):
    torch.manual_seed(0)
    if kind == "mini":
        model = myt5_hf.load_model("myt5-mini")
    else:  # as the first T5: tied, scaled and without gates
        config = T5Config(
            vocab_size=384, d_model=32, d_kv=8, d_ff=48, num_layers=2, num_heads=3, feed_forward_proj=kind
        )
        model = T5ForConditionalGeneration(config).eval()
    graphs = [make(model, "fp32") for make in (encoder_graph, decoder_graph)]
    for graph in graphs:
        onnx.checker.check_model(graph, full_check=True)
    encoder, decoder = (InferenceSession(graph.SerializeToString()) for graph in graphs)
    ids, written = torch.randint(3, 259, (2, 2, 150))
    mask = (torch.arange(150) < torch.tensor([[150], [9]])).long()
    with torch.no_grad():
        expected = model(input_ids=ids, attention_mask=mask, decoder_input_ids=written).logits.numpy()

    (encoded,) = encoder.run(None, {"input_ids": ids.numpy(), "attention_mask": mask.numpy()})
    inputs = {"encoder_hidden_states": encoded, "encoder_attention_mask": mask.numpy()}
    past = [given for given in decoder.get_inputs() if given.name.startswith("past")]
    # The first step must ignore what it is given.
    inputs |= {given.name: np.ones((2, given.shape[1], 1, given.shape[3]), np.float32) for given in past}
    for start, end in ((0, 140), (140, 141), (141, 150)):
        inputs |= {"input_ids": written[:, start:end].numpy(), "use_cache_branch": np.array([start > 0])}
        logits, *cache = decoder.run(None, inputs)
        np.testing.assert_allclose(logits, expected[:, start:end], atol=2e-3)
        names = [output.name.replace("present", "past_key_values") for output in decoder.get_outputs()[1:]]
        inputs |= dict(zip(names, cache, strict=True))


def test_a_spelled_mini_is_small_and_its_outputs_are_checked(spelled_mini, tmp_path):
    texts = [text[:40] for text in ALL_SENTENCES[:8]]
    exact = myt5_hf.export(spelled_mini, tmp_path / "site", format="onnx", check=texts)
    assert (exact.format, exact.check.inputs, exact.check.changed) == ("onnx", 8, 0)
    rounded = myt5_hf.export(spelled_mini, tmp_path / "site", format="onnx", dtype="int8", check=texts, force=True)
    assert rounded.check.chrf > 90
    assert sum(file.stat().st_size for file in (tmp_path / "site").rglob("*")) < 7e6


def test_a_spelled_export_for_ctranslate2_has_no_codes_either(spelled_mini, tmp_path):
    myt5_hf.export(spelled_mini, tmp_path / "served")
    assert (tmp_path / "served/byte_maps.json").stat().st_size < 1e6
    tokenizer, whole = MyT5Tokenizer.from_pretrained(tmp_path / "served"), MyT5Tokenizer(spelled=True)
    assert tokenizer.spelled
    assert tokenizer(ALL_SENTENCES).input_ids == whole(ALL_SENTENCES).input_ids
    assert tokenizer.codec.maps.metadata["part_of"] == whole.fingerprint
    texts = ["Dzień dobry, Świecie"]
    expected = myt5_hf.generate(myt5_hf.load_model(spelled_mini), whole, texts)
    assert myt5_hf.generate(myt5_hf.load_model(tmp_path / "served"), tokenizer, texts) == expected
    with pytest.raises(MyT5Error, match="has only myte-204-v1 without codes"):
        tokenizer.spelled = False


def test_a_spelled_export_for_ctranslate2_starts_no_code(tmp_path):
    model, tokenizer = myt5_hf.load_model("myt5-mini"), MyT5Tokenizer(spelled=True)
    head = model.lm_head.weight.data
    head[ord("B") + BYTE_OFFSET] = 3 * head[ord("o") + BYTE_OFFSET]  # it would rather start a code than write "o"
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path / "biased")
    myt5_hf.export(tmp_path / "biased", tmp_path / "served")
    assert myt5_hf.generate(myt5_hf.load_model(tmp_path / "served"), tokenizer, ["good morning"]) == ["good morning"]


def test_an_unknown_format_is_refused(spelled_mini, tmp_path):
    with pytest.raises(MyT5Error, match="ctranslate2 or onnx, not 'ONNX'"):
        export(Checkpoint(spelled_mini), tmp_path / "site", format="ONNX")


def test_byt5_gets_an_empty_inventory(cli, tmp_path):
    cli("init", tmp_path / "byt5", "--size", "tiny", "--byte-maps", "utf8")
    (tmp_path / "byt5/byte_maps.json").unlink(missing_ok=True)
    ByT5Tokenizer().save_pretrained(tmp_path / "byt5")
    cli("export", tmp_path / "byt5", tmp_path / "site", "--format", "onnx")
    assert json.loads((tmp_path / "site/byte_maps.json").read_text()) == {"decompose_map": {}, "merge_map": {}}


@pytest.mark.parametrize("size", ["small", "base", "large"])
def test_only_the_large_size_in_fp32_is_too_large(size, cli, tmp_path):
    config = create_config(size, load_codec("utf8"))
    check_exportable(config, "int8")
    if size != "large":
        check_exportable(config, "fp32")
        return
    config.save_pretrained(tmp_path / "large")  # without weights, so the refusal cannot have read any
    ByT5Tokenizer().save_pretrained(tmp_path / "large")
    cli("export", tmp_path / "large", tmp_path / "site", "--format", "onnx", fails="3.5 GB in fp32, and an ONNX file")
    assert not (tmp_path / "site").exists()


def test_what_cannot_work_is_refused(cli, learned, site, real_model, tmp_path):
    new = tmp_path / "new"
    cli("export", learned, new, "--format", "onnx", "--dtype", "bf16", fails="fp32 or int8")
    cli("export", learned, new, "--format", "onnx", "--runtime", tmp_path, fails="npm install onnxruntime-web")
    cli("export", learned, new, "--runtime", tmp_path, fails="pass --format onnx too")
    cli("generate", site, "Hello", fails="is an ONNX export")
    cli("export", site, new, fails="is an ONNX export")

    myt5_hf.load_model(learned).save_pretrained(tmp_path / "spaced")
    MyT5Tokenizer.from_pretrained(learned, add_prefix_space=True).save_pretrained(tmp_path / "spaced")
    cli("export", tmp_path / "spaced", new, "--format", "onnx", fails="add_prefix_space")
    cli("export", real_model("google-t5/t5-small"), new, "--format", "onnx", fails="needs a MyT5 or ByT5 model")
    assert not new.exists()


def test_another_model_replaces_the_page_but_not_a_users_own(cli, learned, site):
    cli("export", learned, site, "--force")
    assert not [name for name in (*ONNX_GRAPHS, *PAGE_FILES) if (site / name).exists()]
    (site / "index.html").write_text("mine")
    cli("export", learned, site, "--force")
    assert (site / "index.html").read_text() == "mine"
    assert cli("generate", site, "Hello").out.strip() == LEARNED["Hello"]


def test_it_is_pushed_as_a_static_space(cli, hub, site):
    name = f"spaces/{USER}/page"
    cli("push", site, "page", "--private")
    hub.repos[name].commit({"runtime/ort-wasm-simd-threaded.wasm": b"old", "notes.txt": b"mine"})
    assert f"/{name}/commit/" in cli("push", site, f"{USER}/page").out

    pushed = hub.repos[name].files
    assert list(hub.repos) == [name] and hub.repos[name].private
    assert pushed.keys() == {*os.listdir(site), *ONNX_GRAPHS, "notes.txt"} - {"onnx", ".gitignore"}
    assert pushed[ONNX_GRAPHS[0]] == (site / ONNX_GRAPHS[0]).read_bytes()
    assert b"\nsdk: static\n" in pushed["README.md"]

    (site / ONNX_GRAPHS[0]).unlink()
    cli("push", site, "page", fails=f"has no {ONNX_GRAPHS[0]}")
