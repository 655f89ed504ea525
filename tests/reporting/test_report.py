import json
import re

import pytest
from samples import SENTENCES, write_json_lines


@pytest.mark.slow
def test_results_become_a_self_contained_page(cli, checkpoint, maps_file, parallel_folder, tok, tmp_path):
    results, flores = tmp_path / "results", ["--flores", parallel_folder]
    write_json_lines(tmp_path / "data/ner/test/sw.jsonl", [{"text": "Amina", "target": "PER: Amina"}])
    byt5 = tmp_path / "<script>$x_$"
    cli("init", byt5, "--size", "tiny", "--byte-maps", "utf8")
    cli("parity", *flores, "--byte-maps", maps_file, "-o", results / "parity.json")
    for name, model in (("myte", checkpoint), ("utf8", byt5)):
        cli("bpeb", "--model", model, *flores, "-o", results / f"bpeb-{name}.json")
    cli(
        "evaluate",
        "--task",
        "ner",
        "--model",
        byt5,
        "--data",
        tmp_path / "data",
        "--max-new-tokens",
        2,
        "-o",
        results / "e.json",
    )
    timing = ["bench", "inference", *flores, "--sentences", 1, "--repeats", 2]
    cli(*timing, "--model", checkpoint, "--baseline", byt5, "--modes", "forward", "-o", results / "trained.json")
    random = ["--random-weights", "--size", "tiny", "--byte-maps", maps_file, "--tasks-data", tmp_path / "data"]
    cli(*timing, *random, "--set", "tasks=[ner]", "-o", results / "random.json")

    rows = json.loads((results / "random.json").read_text())["rows"]
    assert [(row["data"], row["latin"]) for row in rows[:5]] == [("flores", s) for s in (False, True, True, False)] + [
        ("ner", True)
    ]
    assert rows[1]["encodings"]["sample"]["tokens"] == len(tok.encode(SENTENCES["eng_Latn"][0])) + 2
    cli("report", results, "-o", tmp_path / "report")
    page = (tmp_path / "report/report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert {source[:22] for source in re.findall('src="([^"]+)', page)} == {"data:image/png;base64,"}
    figures = {file.stem for file in (tmp_path / "report").glob("*.png")}
    assert figures >= {
        "parity",
        "lengths",
        "compression",
        "bpeb-bits",
        "bpeb-bits-change",
        "time-change-1-generate",
        "task-scores",
    }
    (results / "e.json").write_text('{"kind": "evaluation", "format_version": 2}')
    cli("report", results, "-o", tmp_path / "again", fails="format version 2")
