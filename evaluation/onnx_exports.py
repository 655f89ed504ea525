"""The figures of ONNX exports. Needs MYT5_REFERENCE_DATA.

tokenizer   times tokenizer.mjs in Node beside transformers' tokenizer, with the bundled inventory
outputs     exports myt5-mini, coded and spelled, and compares its outputs with torch's on 500 texts with typos
"""

import argparse
import json
import os
import random
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import transformers
from result_files import record

import myt5_hf
from myt5_hf.benchmarks.generation import with_typos
from myt5_hf.codec.codec import load_codec
from myt5_hf.data.parallel import read_parallel
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import Record

HERE = Path(__file__).parent
RESULTS = HERE / "results/onnx.json"
FLORES = Path(os.environ["MYT5_REFERENCE_DATA"], "flores200_dataset.tar.gz")


def sentences(count: int) -> list[str]:
    return random.Random(0).sample([text for lines in read_parallel(FLORES, "dev").values() for text in lines], count)


def tokenizer(scratch: Path) -> Iterator[tuple[str, Record]]:
    texts = sentences(50_000)
    maps = scratch / "byte_maps.json"
    load_codec().maps.write(maps)
    write_json(scratch / "texts.json", texts)
    stock = transformers.MyT5Tokenizer(str(maps))
    started = time.perf_counter()
    tokens = sum(map(len, stock(texts).input_ids))
    stock_seconds = time.perf_counter() - started
    megabytes = sum(len(text.encode()) for text in texts) / 1e6

    for given in ("text", "parsed"):
        command = ["node", HERE / "time_tokenizer.mjs", maps, scratch / "texts.json", given]
        figures = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        assert figures["tokens"] == tokens
        speeds = {"mb_per_second": megabytes / figures["seconds"], "speedup": stock_seconds / figures["seconds"]}
        yield f"tokenizer, {given}", figures | speeds


def outputs(scratch: Path) -> Iterator[tuple[str, Record]]:
    generator = random.Random(0)
    texts = [with_typos(text[:80], generator) for text in sentences(500)]
    for form in ("coded", "spelled"):
        myt5_hf.load_model("myt5-mini").save_pretrained(scratch / form)
        myt5_hf.MyT5Tokenizer(spelled=form == "spelled").save_pretrained(scratch / form)
        for dtype in ("fp32", "int8"):
            folder = scratch / f"{form}-{dtype}"
            check = myt5_hf.export(scratch / form, folder, format="onnx", dtype=dtype, check=texts).check
            size = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
            yield f"{form}, {dtype}", {"mb": size / 1e6, "changed": check.changed, "chrf": check.chrf}


def main() -> None:
    parts = {"tokenizer": tokenizer, "outputs": outputs}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            for key, figures in parts[part](Path(scratch)):
                record(RESULTS, key, figures)


if __name__ == "__main__":
    main()
