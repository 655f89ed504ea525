"""Runs the how-tos as printed, in a folder where each name of a model, recipe or file stands for a tiny one."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import textwrap
from pathlib import Path

import pytest
from samples import LEARNED, ROOT, SENTENCES, free_port

from myt5_hf.cli.main import main

PAGES = sorted((ROOT / "docs/how-to").glob("*.md"))
CHEROKEE = "ᏣᎳᎩ ᎦᏬᏂᎯᏍᏗ ᎠᏂᏴᏫᏯ"  # model-written
TUNING = "base: tiny\nsteps: 2\nbatch_size: 2\nmax_target_tokens: 24\n"
# A file that has a recipe's name is taken before the shipped one.
RECIPES = dict.fromkeys(("pairs", "ner", "qa_in_lang", "ner-authors"), TUNING) | dict.fromkeys(
    ("small", "adapt-tiny"), "base: debug"
)
RECIPES["pronunciation"] = (
    f"base: {ROOT}/training/recipes/finetuning/pronunciation.yaml\nepochs: 1\nbatch_size: 2\nmax_target_tokens: 8\n"
)


def write_stand_ins(folder, corpus, parallel_folder):
    pairs = "input,target\n" + "".join(f"{text} {n},{LEARNED[text]}\n" for text in LEARNED for n in range(5))
    answer = {"id": "1", "question": "Where?", "answers": [{"text": "Kano", "answer_start": 3}]}
    squad = json.dumps({"data": [{"title": "A", "paragraphs": [{"context": "In Kano.", "qas": [answer]}]}]})
    timing = {
        "model": "myt5-large",
        "baseline": "google/byt5-small",
        "sentences": 1,
        "repeats": 1,
        "modes": ["forward"],
    }
    launch = {"distributed_type": "MULTI_CPU", "use_cpu": True, "num_processes": 1, "main_process_port": free_port()}
    files = RECIPES | {"paper-a40": json.dumps(timing), "training/accelerate/ddp.yaml": json.dumps(launch)}
    files |= {"pairs.csv": pairs, "test.csv": pairs, "inputs.txt": "\n".join(LEARNED), "unseen.txt": CHEROKEE}
    files |= {"corpus/chr.txt": "".join(f"{CHEROKEE} {n}\n" for n in range(200))}
    files["my_tagging_script.py"] = (
        "import sys, transformers\nassert transformers.AutoTokenizer.from_pretrained(sys.argv[2]).add_prefix_space"
    )
    files["page.txt"] = "Good morning. Thank you.\n\nHello\n"
    files |= dict.fromkeys(("clean.txt", "held-out.txt"), "\n".join(SENTENCES["pol_Latn"]))
    reviews = "text,label\n" + "".join(f"Good {n},good\nBad {n},bad\n" for n in range(8))
    files |= dict.fromkeys(("reviews.csv", "new-reviews.csv"), reviews)
    for split in ("train", "dev", "test"):
        files[f"turkish/turkish-{split.replace('train', 'train-medium')}"] = "ev\tevde\tN;LOC\nat\tatlar\tN;PL\n"
        files[f"2020/task1/data/{split}/fre_{split}.tsv"] = "chat\tʃ a\neau\to\n"
        files[f"2020/task1/data/{split}/kor_{split}.tsv"] = "나\tn a\n오\to\n"
        files |= {f"conll/{split}.txt": "Amina B-PER\nin O\nKano B-LOC\n\n" * 2, f"squad/{split}.json": squad}
        files[f"xtreme-up/ner/{split}/sw.jsonl"] = json.dumps({"text": "in Kano", "target": "LOC: Kano"})
    shutil.copytree(corpus, folder / "corpus")
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    with tarfile.open(folder / "flores200_dataset.tar.gz", "w:gz") as archive:
        for language, split in ((language, split) for language in SENTENCES for split in ("dev", "devtest")):
            archive.add(parallel_folder / f"{language}.txt", f"flores200_dataset/{split}/{language}.{split}")
    assert main(["init", str(folder / "google/byt5-small"), "--size", "tiny", "--byte-maps", "utf8"]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.slow
def test_a_how_to_runs_as_printed(page, hub, cli, capsys, checkpoint, learned, corpus, parallel_folder, tmp_path):
    write_stand_ins(tmp_path, corpus, parallel_folder)
    text, names = page.read_text(encoding="utf-8"), {}
    for name in ("myt5-small", "myt5-large"):
        cli("push", checkpoint, f"Tomlim/{name}")
        if f"`myt5 pull {name}`" in text:
            cli("pull", name)
    if "here `tuned`" in text:
        shutil.copytree(learned, "tuned")
    blocks = re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)
    assert len(PAGES) == 13 and len(blocks) >= 4
    for language, block in blocks:
        if language == "python":
            exec(textwrap.dedent(block), names)
            printed = capsys.readouterr().out
            assert all(expected in printed for expected in re.findall(r"print\(.*\)  # (.*)", block))
        block = re.sub(r"--minutes \d+", "", block)
        for words in filter(None, map(shlex.split, block.splitlines())) if language == "sh" else ():
            if words[0] == "myt5" and not {"run", "--list-settings"} & set(words):
                # No file can stand for the recipe that a checkpoint names.
                cli(*words[1:], *(["--max-steps", 2] if "myt5-mini" in words else []))
            else:
                program = Path(sys.executable).with_name(words[0])
                done = subprocess.run([program, *words[1:]], capture_output=True, text=True)
                assert done.returncode == 0, done.stderr[-2000:]
