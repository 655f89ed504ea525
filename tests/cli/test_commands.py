import csv
import io
import json
import re
import subprocess
import sys

import pytest
from samples import ALL_SENTENCES, ROOT, SENTENCES, python
from tokenizers import Tokenizer, models, pre_tokenizers

from myt5_hf.files import text
from myt5_hf.scoring.parity import gini


def test_light_commands_import_nothing_heavy(maps_file):
    code = """
import sys
from myt5_hf.cli.main import main
main(["encode", "--byte-maps", sys.argv[1]])
print({"transformers", "torch", "numpy", "pydantic", "huggingface_hub", "tqdm", "wrapt"} & set(sys.modules))
"""
    assert python(code, maps_file, input="hi") == "107 108\nset()"


@pytest.mark.slow
def test_without_torch_the_tokenizer_side_works_and_the_rest_says_what_to_install(parallel_folder, tmp_path):
    code = """
import sys
sys.modules["torch"] = None
from myt5_hf.cli.main import main
sys.stderr = sys.stdout
init = ["init", sys.argv[2], "--size", "tiny"]
commands = ["parity", "--flores", sys.argv[1]], ["inventory", "show"], ["demo"], init, [*init, "--no-weights"]
print([main(command) for command in commands])
"""
    output = python(code, parallel_folder, tmp_path / "model")
    assert output.endswith("[0, 0, 0, 1, 0]")
    assert 'myt5: error: this needs torch: run pip install "myt5-hf[model]"' in output


@pytest.mark.parametrize("form", ["ids", "hex"])
def test_encode_and_decode_through_a_pipe(maps_file, form):
    data = "\n".join([*ALL_SENTENCES, "", "a </s>\u2028b", "walking " * 20_000, ""]).encode()
    result = data
    for command in ("encode", "decode"):
        arguments = [sys.executable, "-m", "myt5_hf", command, "--byte-maps", maps_file, "--format", form]
        result = subprocess.run(arguments, input=result, capture_output=True, check=True).stdout
    assert result == data


def test_encode_gives_the_tokenizers_ids_and_decode_names_bad_lines(cli, tok, checkpoint, tmp_path):
    source, ids = tmp_path / "in.txt", tmp_path / "ids.txt"
    source.write_text("\n".join(ALL_SENTENCES), encoding="utf-16")
    cli("encode", source, "--byte-maps", checkpoint, "--eos", "-o", ids)
    assert [list(map(int, line.split())) for line in ids.read_text().splitlines()] == tok(ALL_SENTENCES).input_ids
    cli("encode", source, "-o", ids, "--byte-maps", checkpoint, fails="pass --force")
    cli("encode", tmp_path / "absent", "--byte-maps", checkpoint, fails="cannot read")
    for line, cause in [
        ("85", "line 2: a cut-off"),
        ("999", "line 2: cannot decode the id 999"),
        ("4a", "line 2: expected ids"),
    ]:
        ids.write_text(f"[107, 108]\n{line}\n")
        cli("decode", ids, "--byte-maps", checkpoint, fails=cause)


@pytest.mark.parametrize("form", ["ids", "hex"])
@pytest.mark.parametrize("charset", ["utf-8", "utf-16"])
def test_blocks_of_any_size_give_the_same_lines(cli, tok, maps_file, tmp_path, monkeypatch, form, charset):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 7)
    monkeypatch.chdir(tmp_path)
    lines, flags = [*ALL_SENTENCES, "", "\t", "a\u2028b", "last"], ("--byte-maps", maps_file, "--format", form)
    (tmp_path / "in").write_bytes("\r\n".join(lines).replace("\n", "", 1).encode(charset))
    cli("encode", "in", *flags, "-o", "ids")
    rows = [tok.encode(line)[:-1] for line in lines]
    expected = [" ".join(str(one) if form == "ids" else f"{one - 3:02x}" for one in row) for row in rows]
    assert (tmp_path / "ids").read_text().split("\n") == [*expected, ""]
    assert cli("decode", "ids", *flags).out.split("\n") == [*lines, ""]
    (tmp_path / "in").write_bytes(b"a\nb\n\xff\nc")
    assert cli("encode", "in", *flags, fails="line 3: not valid utf-8").out.count("\n") == 2


def test_decode_takes_lines_that_are_not_plain_among_those_that_are(cli, maps_file, tmp_path):
    (ids := tmp_path / "ids").write_text("107 1 0\n259 107 2\n[107,\t-100, 108]\n\n0107 85\n108\n")
    decode = "decode", ids, "--byte-maps", maps_file
    assert cli(*decode, "--errors", "replace").out == "h\n<extra_id_0>h<unk>\nhi\n\nh\ufffd\ni\n"
    assert cli(*decode, fails="line 5: a cut-off").out == "h\n<extra_id_0>h<unk>\nhi\n\n"
    ids.write_text(f"107\n{2**32 + 107}\n")
    cli(*decode, fails="line 2: cannot decode the id")


def test_inspect(cli, maps_file):
    rows = json.loads(cli("inspect", "Hello É", "--byte-maps", maps_file, "--json").out)["morphemes"]
    assert [row["text"] for row in rows] == ["Hell", "o", " ", "É"]
    assert (rows[0]["utf8"], rows[0]["myte"], rows[3]["myte"]) == ("48 65 6c 6c", "42 80", "65 41 cc 81")
    assert "\x1b" not in cli("inspect", "\x1b[2J", "--byte-maps", maps_file).out


def test_parity(cli, parallel_folder, maps_file, tok, tmp_path):
    words = Tokenizer(models.WordLevel({"?": 0}, "?"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    words.save(str(tmp_path / "words.json"))
    arguments = ["parity", "--flores", parallel_folder, "--byte-maps", maps_file, "--compare", tmp_path / "words.json"]
    result = json.loads(cli(*arguments, "--json").out)
    myte = {language: sum(len(tok.encode(s)) - 1 for s in lines) for language, lines in SENTENCES.items()}
    telugu, utf8 = result["languages"]["tel_Telu"], len("".join(SENTENCES["tel_Telu"]).encode())
    length = myte["tel_Telu"]
    expected = {"length": length / 3, "parity": length / myte["eng_Latn"], "compression_pct": 100 - 100 * length / utf8}
    assert telugu["myte"] == pytest.approx(expected)
    assert telugu["words.json"]["length"] == 10 / 3
    assert result["summary"]["myte"]["worst_language"] == "tel_Telu"
    rows = list(csv.DictReader(io.StringIO(cli(*arguments, "--csv", "--languages", "tel_Telu").out)))
    assert [(row["language"], float(row["myte_length"])) for row in rows][1] == ("tel_Telu", length / 3)
    assert "Latin, high resource" in cli(*arguments).out
    assert (gini([1, 1]), gini([0, 0, 0, 4])) == (0, 0.75)


@pytest.mark.slow
def test_the_readmes_examples_run_as_printed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    for example in examples:
        exec(example, {})
        printed = capsys.readouterr().out
        assert all(expected in printed for expected in re.findall(r"print\(.*\)  # (.*)", example))
    assert len(examples) == 2
    assert (tmp_path / "tuned/model.safetensors").exists()
