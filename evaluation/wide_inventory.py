"""Chooses the wide inventory's settings on held-out words, packs a build for shipping, and reports on the shipped one.

Needs MYT5_REFERENCE_DATA. Only `report` reads the Universal Declaration or FLORES devtest.
"""

import argparse
import io
import json
import lzma
import tempfile
import zlib
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from myt5_hf.codec.byte_maps import ADDITIONS_KEY, ADDITIONS_SUFFIX, ByteMaps, write_document
from myt5_hf.codec.codec import WIDE_NAME, Codec, load_codec, utf8_codec, wide_codec
from myt5_hf.codec.rules import pack_rules, unpack_rules
from myt5_hf.data.parallel import read_parallel
from myt5_hf.data.word_lists import read_frequencies
from myt5_hf.files.outputs import write_file, write_json, write_text
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import result_header
from myt5_hf.inventory.build import build_inventory
from myt5_hf.inventory.recipe import load_inventory_recipe

RESULTS = Path(__file__).parent / "results"
# Trials take this part of the languages and of the rules.
EVERY = 8
TRIALS = ((1.0, 0.6), (0.5, 0.6), (0.5, 1.0), (0.2, 0.6))
CAPITALS = ("eng_Latn", "rus_Cyrl", "fra_Latn", "swh_Latn", "ell_Grek", "vie_Latn")
Words = list[tuple[str, float]]


def data(name: str) -> Path:
    return Path(expand_path("${MYT5_REFERENCE_DATA}"), name)


def length(codec: Codec, lines: list[str]) -> float:
    return len(codec.encode_packed(lines)[0]) / sum(map(bool, lines))


def running_length(codec: Codec, words: Words) -> float:
    sizes = map(len, codec.encode_ids(f" {word}" for word, _ in words))
    return sum(size * count for size, (_, count) in zip(sizes, words, strict=True))


def try_settings() -> dict[str, Any]:
    """Lengths against the bundled inventory's, of words that were learned from, held-out ones, and other languages'."""
    files, base = sorted(data("more_wordlists").iterdir()), load_codec()
    lists = [list(read_frequencies(file)) for file in files[::EVERY]]
    held = [[entry for entry in words if zlib.crc32(entry[0].encode()) % 5 == 0] for words in lists]
    kept = [
        sorted(set(words) - set(out), key=lambda entry: (-entry[1], entry))
        for words, out in zip(lists, held, strict=True)
    ]
    others = [list(read_frequencies(file)) for file in files[EVERY // 2 :: EVERY]]
    samples, rows = {"learned_words": kept, "held_out_words": held, "other_languages": others}, []
    with tempfile.TemporaryDirectory() as folder:
        for index, words in enumerate(kept):
            write_text(Path(folder, f"{index}.tsv"), "".join(f"{word}\t{count}\n" for word, count in words))
        for power, discount in TRIALS:
            recipe = load_inventory_recipe(WIDE_NAME)
            source = replace(recipe.sources[0], path=f"{folder}/{{language}}.tsv", frequency_power=power)
            selection = replace(recipe.selection, rules=200_000 // EVERY, discount=discount, language_weights={})
            recipe = replace(recipe, sources=[source], selection=selection, letter_runs=[], protected=None)
            codec = Codec(build_inventory(recipe, base.maps))
            ratios = {
                name: fmean(running_length(codec, words) / running_length(base, words) for words in found if words)
                for name, found in samples.items()
            }
            rows.append({"frequency_power": power, "discount": discount, **ratios})
    return {"trials": rows}


def pack(built: Path) -> None:
    maps, base = ByteMaps.read(built), load_codec().maps
    assert maps.extends(base)
    known, document = set(unpack_rules(base.merge)), io.BytesIO()
    additions = pack_rules(sorted((rule for rule in unpack_rules(maps.merge) if rule not in known), key=lambda r: r[1]))
    write_document(document, b"", additions, maps.others | {ADDITIONS_KEY: base.name})
    with write_file(Path(__file__).parents[1] / "tokenizer_files" / f"{WIDE_NAME}{ADDITIONS_SUFFIX}") as file:
        file.write(lzma.compress(document.getvalue(), preset=6 | lzma.PRESET_EXTREME))


def on_flores(codec: Codec, split: str) -> dict[str, Any]:
    flores, bundled = read_parallel(data("flores200_dataset.tar.gz"), split), load_codec()
    changes = {name: 100 * (length(codec, lines) / length(bundled, lines) - 1) for name, lines in flores.items()}
    upper = {name: [line.upper() for line in flores[name]] for name in CAPITALS}
    return {
        "mean_change_pct": fmean(changes.values()),
        "largest_changes_pct": {name: changes[name] for name in sorted(changes, key=lambda name: -changes[name])[:3]},
        "capitals_against_utf8": {
            one.maps.name: {name: length(one, lines) / length(utf8_codec(), lines) for name, lines in upper.items()}
            for one in (bundled, codec)
        },
    }


def report() -> dict[str, Any]:
    udhr, found = read_parallel(data("udhr.tar.gz")), {}
    utf8 = {name: length(utf8_codec(), lines) for name, lines in udhr.items()}
    for codec in (utf8_codec(), load_codec(data("published/byte_maps.json.gz")), load_codec(), wide_codec()):
        lengths = {name: length(codec, lines) for name, lines in udhr.items()}
        long = [name for name in lengths if lengths[name] > 0.9 * utf8[name]]
        found[codec.maps.name] = {
            "mean": fmean(lengths.values()),
            "english": lengths["eng_Latn"],
            "longest": {name: lengths[name] for name in sorted(lengths, key=lambda name: -lengths[name])[:3]},
            "above_0.9_of_utf8": len(long),
            "which": " ".join(long) if len(long) < 40 else None,
        }
    return {"fingerprint": wide_codec().maps.fingerprint, "udhr": found, "devtest": on_flores(wide_codec(), "devtest")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("settings", "dev", "pack", "report"))
    parser.add_argument("built", nargs="?", type=Path, help="for dev and pack: what `myt5 inventory extend` wrote")
    args = parser.parse_args()
    if args.job == "pack":
        pack(args.built)
    elif args.job == "dev":
        print(json.dumps(on_flores(load_codec(args.built), "dev"), indent=1))
    else:
        result = try_settings() if args.job == "settings" else report()
        write_json(RESULTS / f"wide-{args.job}.json", result_header(f"wide_{args.job}") | result, force=True)
        print(json.dumps(result, indent=1))
