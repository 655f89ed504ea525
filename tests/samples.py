"""Model-written sentences, a small inventory, and helpers that several test files share."""

import json
import os
import socket
import subprocess
import sys
import unicodedata
from functools import cache
from pathlib import Path

from hypothesis import strategies as st

from myt5_hf.codec.backend import core
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.rules import pack_rules
from myt5_hf.inventory.scripts import script_group

ROOT = Path(__file__).parent.parent
SENTENCES = {
    "eng_Latn": ["Hello world, the international river runs.", "Kenya is warm; OK.", "We are walking and talking."],
    "pol_Latn": ["Witaj świecie, międzynarodowa rzeka płynie.", "W Kenii jest ciepło; OK.", "Idziemy i rozmawiamy."],
    "ell_Grek": ["Γειά σου κόσμε, το διεθνές ποτάμι κυλά.", "Η Κένυα είναι ζεστή.", "Περπατάμε και μιλάμε."],
    "tel_Telu": ["నమస్కారం ప్రపంచం, నది ప్రవహిస్తుంది.", "కెన్యా వెచ్చగా ఉంది.", "మేము నడుస్తూ మాట్లాడుతున్నాము."],
}
ALL_SENTENCES = [line for lines in SENTENCES.values() for line in lines]
LEARNED = {"Good morning": "Dzień dobry", "Thank you": "Ευχαριστώ", "Hello": "Witaj"}
MORPHEMES = [
    "Hell",
    "world",
    "inter",
    "international",
    "nation",
    " the",
    "ing",
    "again",
    "świe",
    "κόσμ",
    "ప్రపంచ",
    "你好",
]
FRAGMENTS = [*MORPHEMES, *"aAeEKRé É;\n你ά각İǅ😀\0", "\u0301", "\u212a", "\u037e", "\U0002f804", "\u1f71", "<", "  "]
SPECIALS = ["</s>", "<pad>", "<unk>", "<extra_id_0>", "<extra_id_12>", "<extra_id_", " </s> "]
texts = st.lists(st.sampled_from(FRAGMENTS) | st.characters(codec="utf-8"), max_size=12).map("".join)
texts_with_specials = st.lists(st.sampled_from(FRAGMENTS + SPECIALS), max_size=8).map("".join)


@cache
def sample_maps():
    """Decomposes as the released maps do, look-alikes included, and has codes of all three lengths."""
    rules = []
    for character in [*map(chr, range(0x41, 0x1C0)), *map(chr, range(0x370, 0x3D0)), *"\u212a\u1f71\U0002f804가각"]:
        parts = unicodedata.normalize("NFD", character)
        value = "".join(part.lower() + "A" if part.lower() != part else part for part in parts)
        if value != character:
            rules.append((character.encode(), value.encode()))
    decompose = pack_rules(rules)
    keys = [core.Rewriter(decompose).rewrite(morpheme.encode()) for morpheme in MORPHEMES] + [b"Aive"]
    codes = [bytes([0x42 + 8 * (i % 3) + script_group(key), *[0x80 + i] * (1 + i % 3)]) for i, key in enumerate(keys)]
    return ByteMaps.described(decompose, pack_rules(zip(keys, codes, strict=True)), name="sample")


def write_json_lines(path, records):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records), encoding="utf-8")
    return path


def python(code, *arguments, **options):
    """Runs code in a new interpreter, and returns what it printed."""
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


def settings_flags(**settings):
    """`run__precision="bf16"` becomes `--set run.precision=bf16`."""
    return [part for key, value in settings.items() for part in ("--set", f"{key.replace('__', '.')}={value}")]


def weights(folder):
    from safetensors.torch import load_file

    adapter = Path(folder) / "adapter_model.safetensors"
    return load_file(adapter if adapter.exists() else Path(folder) / "model.safetensors")


def largest_difference(one, other):
    first, second = weights(one), weights(other)
    assert first.keys() == second.keys()
    return max(float((first[name] - second[name]).abs().max()) for name in first)


def learned_loss(model, tokenizer):
    batch = tokenizer(list(LEARNED), text_target=list(LEARNED.values()), padding=True, return_tensors="pt")
    batch["labels"][batch["labels"] == 0] = -100
    return model.eval()(**batch).loss.item()


def edit_json(path, without=(), **entries):
    content = {key: value for key, value in json.loads(path.read_text()).items() if key not in without}
    path.write_text(json.dumps(content | entries))


def two_processes(script, *arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node=2", "--master_addr=127.0.0.1"]
    command = [*launcher, f"--master_port={free_port()}", script, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=400, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    )
    assert done.returncode == 0, done.stderr[-6000:]
    return done.stdout


def model_and_tokenizer(folder):
    from transformers import AutoTokenizer

    from myt5_hf import load_model

    return load_model(folder), AutoTokenizer.from_pretrained(folder)
