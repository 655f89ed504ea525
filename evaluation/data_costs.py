"""What `myt5 encode`, `decode` and `prepare` cost, and making batches from a prepared corpus.

Each figure stands beside its baseline from the same run. Needs MYT5_REFERENCE_DATA, and 3 GB of scratch space.
"""

import argparse
import json
import lzma
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from myt5_hf.benchmarks.timing import in_fresh_process, seconds
from myt5_hf.codec.codec import load_codec
from myt5_hf.files.outputs import write_json
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import result_header
from myt5_hf.pretraining.prepared.reading import PreparedBatches
from myt5_hf.pretraining.recipe import load_pretraining_recipe
from myt5_hf.process import describe_processor, resident_mb

TEXT_BYTES, LONG_LINE_BYTES, LANGUAGES, ROUNDS = 100_000_000, 45_000_000, 101, 3
WITH_PEAK = """
import sys
from myt5_hf.cli.main import main
from myt5_hf.process import resident_mb
assert not main(sys.argv[1:])
print(resident_mb(peak=True))
"""


def command(*arguments: Any) -> dict[str, float]:
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", WITH_PEAK, *map(str, arguments)], capture_output=True, check=True)
    return {"seconds": time.perf_counter() - started, "peak_memory_mb": float(done.stdout.splitlines()[-1])}


def read_texts() -> dict[str, bytes]:
    """Whole lines from the largest files of the reference corpus, 100 MB in all."""
    folder = Path(expand_path("${MYT5_REFERENCE_DATA}/corpus"))
    texts = {file.name.split(".")[0]: lzma.decompress(file.read_bytes()) for file in sorted(folder.glob("*.xz"))}
    names = sorted(texts, key=lambda name: -len(texts[name]))[:LANGUAGES]
    share = TEXT_BYTES / sum(len(texts[name]) for name in names)
    return {name: texts[name][: texts[name].rindex(b"\n", 0, int(share * len(texts[name]))) + 1] for name in names}


def line_commands(text: bytes, scratch: Path) -> dict[str, Any]:
    source, ids, back = (scratch / name for name in ("text.txt", "ids.txt", "back.txt"))
    source.write_bytes(text)
    codec, lines = load_codec(), text.decode().split("\n")
    rounds = [
        {
            "encode_packed": seconds(codec.encode_packed, lines, 1),
            "encode": command("encode", source, "-o", ids, "--force")["seconds"],
            "decode": command("decode", ids, "-o", back, "--force")["seconds"],
        }
        for _ in range(ROUNDS)
    ]
    assert back.read_bytes() == text
    source.write_bytes(text[: text.rindex(b"\n", 0, LONG_LINE_BYTES)].replace(b"\n", b" ") + b"\n")
    long_line = {"encode": command("encode", source, "-o", ids, "--force")}
    long_line["decode"] = command("decode", ids, "-o", back, "--force")
    assert back.read_bytes() == source.read_bytes()
    return {
        "text_mb": len(text) / 1e6,
        "seconds": {name: median(found[name] for found in rounds) for name in rounds[0]},
        "ratios": {name: median(found[name] / found["encode_packed"] for found in rounds) for name in rounds[0]},
        "long_line": long_line,
    }


def open_batches(folder: Path, ranks: int = 1) -> PreparedBatches:
    return PreparedBatches(load_pretraining_recipe("small", [f"data.path={folder}"]), load_codec(), 0, ranks)


def step_ms(batches: PreparedBatches, first: int, steps: int) -> float:
    started = time.perf_counter()
    for step in range(first, first + steps):
        batches.next(step)
        batches.state()
    return 1000 * (time.perf_counter() - started) / steps


def reading_peak(folder: Path) -> float | None:
    """Over as many batches as the folder has ids."""
    batches = open_batches(folder)
    batches.check()
    step_ms(batches, 1, sum(entry["ids"] for entry in batches.entries.values()) // (256 * 1193))
    return resident_mb(peak=True)


def resuming_ms(folder: Path, step: int) -> float:
    batches = open_batches(folder)
    batches.restore({name: round(share * step * 256) for name, share in batches.shares.items()})
    return step_ms(batches, step + 1, 1)


def prepared_corpora(texts: dict[str, bytes], scratch: Path) -> dict[str, Any]:
    sizes = {}
    for copies in (1, 10):
        (corpus := scratch / f"corpus-{copies}").mkdir()
        for name, text in texts.items():
            (corpus / f"{name}.txt").write_bytes(text * copies)
        folder, arguments = scratch / f"prepared-{copies}", ("prepare", "--recipe", "small", "--data", corpus, "--all")
        sizes[f"{copies * TEXT_BYTES // 10**6} MB"] = {
            "prepare_one_worker": command(*arguments, "--workers", 1, "--output", folder),
            "prepare_seconds": command(*arguments, "--output", f"{folder}-again")["seconds"],
            "reading_peak_memory_mb": in_fresh_process(reading_peak, folder),
        }
    rounds = [{ranks: step_ms(open_batches(folder, ranks), 1, 256) for ranks in (1, 8, 64)} for _ in range(ROUNDS)]
    return {
        "sizes": sizes,
        "batch_ms_by_ranks": {ranks: median(found[ranks] for found in rounds) for ranks in rounds[0]},
        "first_batch_ms_by_step": {step: median(resuming_ms(folder, step) for _ in range(9)) for step in (10, 249_000)},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results/data-costs.json")
    output, found = parser.parse_args().output, read_texts()
    with tempfile.TemporaryDirectory() as temporary:
        result = {
            "device": describe_processor(),
            "lines": line_commands(b"".join(found.values()), Path(temporary)),
            "prepared": prepared_corpora(found, Path(temporary)),
        }
    write_json(output, result_header("data_costs") | result, force=True)
    print(json.dumps(result, indent=1))
