"""How the first release chose files: it took any name for a language, and saw fewer formats."""

import os
from pathlib import Path

from myt5_hf.compat.path_rules import EARLIER_RULES
from myt5_hf.data.documents import PLAIN_SUFFIXES, CorpusListing, matching_files, parse_mc4_name
from myt5_hf.data.examples import Split
from myt5_hf.data.file_names import SPLIT_NAMES, is_data
from myt5_hf.data.tasks import UNNAMED_LANGUAGE
from myt5_hf.files.records import JSON_LINES_SUFFIXES, TABLE_SUFFIXES
from myt5_hf.files.streams import PathLike, format_suffix, plain_name


def list_as_first_release(root: Path) -> CorpusListing:
    """Lists a corpus as the first release did. It knew no splits but mC4's."""
    listing = CorpusListing(size_every_file=True)
    for file in matching_files(str(root)):
        if format_suffix(file) not in PLAIN_SUFFIXES or not file.is_file() or not is_data(file):
            continue
        language = plain_name(file).split(".")[0]
        if mc4 := parse_mc4_name(file):
            split, language = mc4
            if split != "train":
                continue
        elif root.is_dir() and file.parent != root:
            language = file.relative_to(root).parts[0]
        listing.files.setdefault(language, []).append(file)
    return listing


def name_as_first_release(split: Split, data: PathLike, task: str, adds_prefix: bool) -> dict[str, str]:
    """Chooses and names the split's parts as the first release did, and returns their prefixes."""
    is_one_file = os.path.isfile(data)
    if not is_one_file:
        suffixes = [*JSON_LINES_SUFFIXES, *TABLE_SUFFIXES]
        if task == "ner":
            suffixes += [".txt", ".conll"]
        split.parts = [part for part in split.parts if format_suffix(part.source) in suffixes]
    for part in split.parts:
        name = part.label or UNNAMED_LANGUAGE
        if is_one_file:
            name = plain_name(data).rpartition(".")[0]
        if any(name in names for names in SPLIT_NAMES.values()):
            name = UNNAMED_LANGUAGE
        part.name = name
        part.prefix = EARLIER_RULES.prefix(name) if adds_prefix else ""
    return {part.name: part.prefix for part in split.parts if part.prefix}
