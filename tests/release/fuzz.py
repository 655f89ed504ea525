"""Fuzzes the compiled core under AddressSanitizer and UBSan, and compares it with the Python reference.

python tests/release/fuzz.py --seconds 600        (needs gcc with its sanitizers)
python tests/release/fuzz.py --decoder            (runs the compiled decoder's tests under them)
"""

import argparse
import io
import os
import random
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from array import array
from contextlib import suppress
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[2] / "myt5_hf"
SYMBOLS = [b"a", b"b", b"A", b"B", b"R", b"\x80", b"\xbf", b"\xff", b"\0", b"\n", "é".encode(), "😀".encode()]
TOKENS = (b"", b"</s>", b"<unk>", *[None] * 256, b"", None, b"<x>")
KINDS = bytes(point % 5 for point in range(300))
ROW_FORMS = [(1, 0, False), (-1, 7, True)]


def run_sanitized(decoder):
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(PACKAGE, Path(folder, "myt5_hf"), ignore=shutil.ignore_patterns("*.so"))
        flags = ["-O1", "-g", "-shared", "-fPIC", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        sources, include = copy.glob("codec/native/*.c"), sysconfig.get_path("include")
        subprocess.run(["gcc", *flags, f"-I{include}", *sources, "-o", copy / "codec/_core.so"], check=True)
        if decoder:
            flags += ["-mavx2", "-mfma"]
            sources = copy.glob("decoding/native/*.c")
            subprocess.run(["gcc", *flags, f"-I{include}", *sources, "-o", copy / "decoding/_decoder.so"], check=True)
            for data in ("tokenizer_files", "training", "model_cards"):
                Path(folder, data).symlink_to(PACKAGE.parent / data)
            command = ["-m", "pytest", "-s", PACKAGE.parent / "tests/decoding/test_compiled.py"]
        else:
            command = [__file__, *sys.argv[1:], "--inside"]
        runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
        # Python's own allocator would hide overruns of its objects, and it leaks by design at exit.
        variables = {
            "LD_PRELOAD": runtime,
            "ASAN_OPTIONS": "detect_leaks=0",
            "PYTHONMALLOC": "malloc",
            "PYTHONPATH": folder,
        }
        return subprocess.run([sys.executable, *command], env=os.environ | variables, cwd=folder).returncode


def noise(rng, most):
    return b"".join(rng.choices(SYMBOLS[: rng.randint(1, len(SYMBOLS))], k=rng.randint(1, most)))


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(0, 3)):
        at = rng.randint(0, len(data))
        data[at : at + rng.choice([0, 1, 1, 7, len(data)])] = rng.choice(
            [b"", b'"', b",", b"\\", b" ", rng.randbytes(2)]
        )
    return bytes(data)


def outcome(work, *args):
    try:
        return work(*args)
    except (KeyError, IndexError, UnicodeError) as error:
        return (
            KeyError if isinstance(error, KeyError) else IndexError if isinstance(error, IndexError) else UnicodeError
        )


def exercise(module, table, data, texts, ids, errors):
    forward, backward = module.Rewriter(table), module.Rewriter(table, True, b"ABR")
    encoded = outcome(module.encode_texts, forward, backward, texts)
    return [
        [(r.rewrite(data), r.trace(data[:300]), r.settled(data[:300])) for r in (forward, backward)],
        encoded if encoded is UnicodeError else module.id_lists(*encoded, (1,)),
        outcome(module.decode_rows, backward, backward, (ids, array("q", ids)), TOKENS, errors),
        module.sort_table(table),
        [outcome(module.trace_texts, forward, backward, texts, (-1, -1, 2040, 0), kinds) for kinds in (b"", KINDS)],
        [module.padded_rows(data, array("q", [0, len(data), 0, 0]), len(data) + 1, *form) for form in ROW_FORMS],
        [module.id_lines(data, array("q", [0, 0, len(data)]), *form) for form in ((0, 0), (0, 1), (1, 0))],
    ]


def decoded_lines(module, table, text, *options):
    from myt5_hf import MyT5Error
    from myt5_hf.codec import codec, lines
    from myt5_hf.files.text import LineBlock

    codec.core = lines.core = module
    inventory = object.__new__(codec.Codec)
    inventory.expand = inventory.compose = module.Rewriter(table, True, b"ABR")
    try:
        return b"".join(lines.decode_block(inventory, LineBlock("fuzz", 1, text), *options))
    except MyT5Error as error:
        return str(error)


def fuzz(seed, iterations, seconds):
    from myt5_hf import MyT5Error
    from myt5_hf.codec import _core, byte_maps, reference
    from myt5_hf.codec.rules import pack_rules

    assert os.environ["PYTHONPATH"] in _core.__file__
    deadline, count = time.monotonic() + seconds, 0
    while count < iterations and time.monotonic() < deadline:
        rng = random.Random(f"{seed}-{count}")
        count += 1
        # Now and then, a trie large enough for the interleaved walks, or rules as long as they may be.
        size, longest = rng.choices([(rng.randint(0, 30), 5), (30, 1), (3000, 40), (2, 1024)], [80, 15, 2, 3])[0]
        rules = {
            noise(rng, longest): noise(rng, rng.choice([2, 2, longest])) + b"%d" % i * (size > 9) for i in range(size)
        }
        rules = {key: value[-4096:] for key, value in rules.items()}
        table = pack_rules(rules.items())
        pieces = [*rules, *rules.values(), *SYMBOLS]
        data = b"".join(rng.choices(pieces, k=rng.randint(0, 1500 if size > 99 else 3 if longest > 99 else 30)))
        texts = (data.decode(errors="ignore"), "", data[:9].decode("latin-1"), rng.choice(["x"] * 9 + ["\ud800"]))
        ids = [byte + 3 for byte in data] + rng.choices(
            [0, 1, 85, 259, 260, 261, 262, -100, -1, 2**62], k=rng.randint(0, 2)
        )
        arguments = table, data, texts, ids, rng.choice(["ignore", "replace", "strict"])
        assert outcome(exercise, _core, *arguments) == outcome(exercise, reference, *arguments), (
            f"iteration {count - 1}"
        )

        form, edges = rng.choice(["ids", "hex"]), array("q", sorted(rng.choices(range(len(data) + 1), k=4)))
        text = mutated(rng, _core.id_lines(data, edges, form == "hex", form == "ids")).decode("latin-1") + "\n"
        results = [outcome(decoded_lines, module, table, text, form, arguments[-1]) for module in (_core, reference)]
        assert results[0] == results[1], f"iteration {count - 1}"

        document = io.BytesIO()
        byte_maps.write_document(document, table[: len(table) * (size < 99)], b"", {"note": [1]})
        damaged, results = mutated(rng, document.getvalue()), []
        for byte_maps.core in (_core, reference):
            try:
                results.append(byte_maps.parse_document(damaged, "fuzz"))
            except MyT5Error as error:
                results.append(str(error))
        assert results[0] == results[1], f"iteration {count - 1}"

        with suppress(ValueError, KeyError):  # damaged tables and stray arguments may be refused, but must do no harm
            _core.id_lists(data, array("q", [rng.randint(-1, len(data) + 1) for _ in range(3)]), ())
        with suppress(ValueError):
            _core.id_lines(data, array("q", [rng.randint(-1, len(data) + 1) for _ in range(3)]), False, True)
        with suppress(ValueError):
            _core.padded_rows(data, array("q", [rng.randint(-1, len(data) + 1) for _ in range(5)]), 9, 1, 0, True)
        with suppress(ValueError, KeyError):
            indexed = pack_rules((key, index.to_bytes(4, "little")) for index, key in enumerate(rules))
            rewriter, lengths = _core.Rewriter(mutated(rng, indexed)), bytes(rng.choices([0, 2, 4], k=len(rules)))
            rewriter.rewrite(data)
            rewriter.tally(data, array("f", [1] * 5), lengths, array("f", [0] * 3 * len(rules)))
    print(f"fuzzed {count:,} cases from seed {seed} without a fault")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--iterations", type=int, default=sys.maxsize)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--decoder", action="store_true")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    sys.exit(fuzz(args.seed, args.iterations, args.seconds) if args.inside else run_sanitized(args.decoder))
