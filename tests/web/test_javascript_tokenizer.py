"""`tokenizer.mjs` in Node, against the Python codec."""

import json
import os
import random
import subprocess
from pathlib import Path

import pytest
from samples import ALL_SENTENCES

from myt5_hf.codec.codec import Codec, load_codec
from myt5_hf.codec.rules import unpack_rules
from myt5_hf.data.parallel import read_parallel
from myt5_hf.tokenizer.plain import PlainTokenizer, encode_texts

pytestmark = pytest.mark.slow
ODD_TEXTS = ["", "\ufeffa\ufffd\ufffdb", "a </s> <pad> <extra_id_0>", "\0", "İΣς ǅ ﬃ Å Å 你\U0002f804", "e\u0301\u0323"]


@pytest.fixture
def in_node(node, tmp_path):
    def run(codec, texts=(), rows=(), cut=(), parsed=False):
        codec.maps.write(tmp_path / "byte_maps.json", force=True)
        command = [node, Path(__file__).with_name("tokenize.mjs"), tmp_path / "byte_maps.json"]
        asked = json.dumps({"texts": texts, "rows": rows, "cut": cut, "parsed": parsed})
        return json.loads(subprocess.run(command, input=asked.encode(), stdout=subprocess.PIPE, check=True).stdout)

    return run


def assert_same_as_python(in_node, codec, texts, more_rows=(), parsed=False):
    python = PlainTokenizer(codec)
    ids = encode_texts(python, texts)
    rows = [*ids, *more_rows]
    found = in_node(codec, texts, rows, parsed=parsed)
    for name, expected in (
        ("ids", ids),
        ("decoded", [python.decode(row) for row in rows]),
        ("replaced", [python.decode(row, errors="replace") for row in rows]),
    ):
        assert [pair for pair in zip(found[name], expected, strict=True) if pair[0] != pair[1]][:3] == []


def codec_named(name, request):
    if name == "letters":
        return Codec(load_codec().maps.without_codes())
    return load_codec(request.getfixturevalue("released_file") if name == "released" else name)


@pytest.mark.parametrize(
    ("name", "spelled"),
    [
        *((name, spelled) for name in ("myte-204-v1", "myte-wide-v1", "released") for spelled in (False, True)),
        ("letters", True),
        ("utf8", False),
    ],
)
def test_random_text_and_broken_ids_give_the_same(in_node, request, name, spelled):
    codec = codec_named(name, request).with_spelled(spelled)
    generator = random.Random(0)
    decomposed = [key.decode() for key, _ in unpack_rules(codec.maps.decompose)]
    anything = [chr(point) for point in generator.sample(range(0x20000), 3000) if not 0xD800 <= point < 0xE000]
    parts = [*generator.sample(decomposed, len(decomposed) // 5), *anything, *" ".join(ALL_SENTENCES).split(), *"A a"]
    texts = ["".join(generator.choices(parts, k=generator.randrange(12))) for _ in range(2000)]
    texts += [*decomposed, *ALL_SENTENCES, *ODD_TEXTS]

    rows = [generator.choices(range(384), k=generator.randrange(20)) for _ in range(1000)]
    for row in load_codec().encode_ids(texts[:2000]):
        rows.append(
            [
                generator.choice((-100, 0, generator.randrange(384))) if generator.random() < 0.1 else token
                for token in row
            ]
        )
    assert_same_as_python(in_node, codec, texts, rows)


@pytest.fixture(scope="session")
def flores_dev(reference):
    return read_parallel(reference / "flores200_dataset.tar.gz", "dev")


@pytest.mark.parametrize("name", ["myte-204-v1", "myte-wide-v1", "released", "letters"])
def test_flores_gives_the_same(in_node, request, flores_dev, name):
    step = 1 if os.environ.get("MYT5_FULL_CHECK") else 20
    texts = [text for lines in flores_dev.values() for text in lines[::step]]
    assert_same_as_python(in_node, codec_named(name, request), texts, parsed=True)


def test_pieces_make_up_the_text_and_its_length(in_node):
    texts = [*ALL_SENTENCES, *ODD_TEXTS]
    found = in_node(load_codec(), cut=texts)["pieces"]
    assert ["".join(piece["text"] for piece in pieces) for pieces in found] == texts
    assert [sum(piece["tokens"] for piece in pieces) for pieces in found] == list(
        map(len, load_codec().encode_ids(texts))
    )
    assert any(piece["coded"] and len(piece["text"]) > 3 for piece in found[0])


def test_what_python_refuses_is_refused(in_node):
    found = in_node(load_codec("utf8"), ["\ud800", None], [[384], [-1]])
    assert [one["error"] for one in (*found["ids"], *found["decoded"], found["strict"])] == [
        "the text has a lone surrogate, which UTF-8 cannot encode",
        "expected a string, not object",
        "cannot decode the id 384: ids run from 0 to 383",
        "cannot decode the id -1: ids run from 0 to 383",
        'errors must be "ignore" or "replace", not "strict"',
    ]
