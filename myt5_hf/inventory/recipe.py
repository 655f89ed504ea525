"""The settings of an inventory build. Each field's docstring is its help in `--list-settings`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from myt5_hf.files.recipes import Override, RecipeSource, Settings, load_recipe
from myt5_hf.files.table import Quotes
from myt5_hf.resources import resource_path

ALL_LANGUAGES = ["*"]


@dataclass(frozen=True)
class Source(Settings):
    """Something to learn from, with a part for each language."""

    kind: Literal["text", "frequencies", "parallel", "dataset", "muse"]
    """Running text, a word list with counts, parallel text, a `datasets` source or a MUSE
    dictionary."""
    path: str
    """A file, glob or dataset, in which `{language}` stands for each language; for `parallel`, a
    folder or archive."""
    name: str | None = None
    """A dataset's configuration, such as `20231101.{language}`."""
    split: str | None = None
    """The split to read. None is `dev` for parallel text and `train` for a dataset."""
    text_field: str = "text"
    """The field of a record that holds its text."""
    encoding: str | None = None
    """The character encoding of the files, if it is not UTF-8 or UTF-16."""
    max_documents: PositiveInt | None = None
    """The maximum number of documents per language. None reads all."""
    weight: PositiveFloat = 1.0
    """How much an occurrence here counts when rules are chosen by savings."""
    upper_case: bool = False
    """Read it in capitals, as a language of its own named `<language>-capitals`. Languages without case are skipped."""
    frequency_power: NonNegativeFloat = 1.0
    """Below 1 a list's rare words count for more, which suits text from another domain."""
    quotes: Quotes = "auto"
    """Whether a table's quotes enclose cells (`spreadsheet`) or are `text`."""

    def __post_init__(self) -> None:
        if self.split == "devtest":
            raise ValueError("devtest is for reporting only; build on dev")


@dataclass(frozen=True)
class LetterRuns(Settings):
    """Rules for scripts without any text: every run of their characters that fits a pattern."""

    scripts: list[str]
    """ISO 15924 codes, or character classes such as `[a-z]`."""
    patterns: list[Annotated[str, Field(pattern="^[LMX]{1,4}$")]]
    """`L` is a letter, `M` a combining mark and `X` either."""
    names: str = ""
    """A regular expression: only characters whose Unicode names match it are used."""


@dataclass(frozen=True)
class LexiconSettings(Settings):
    """How the words that Morfessor divides are counted."""

    words: PositiveInt = 30_000
    """How many of a language's most frequent words Morfessor gets."""
    unspaced_graphemes: PositiveInt = 6
    """Text in scripts without spaces is cut into pieces this long, in which Morfessor then finds
    the words."""
    fold_case: bool = False
    """Count words in lower case."""


@dataclass(frozen=True)
class MorfessorSettings(Settings):
    """How Morfessor is trained."""

    atoms: Literal["bytes", "characters"] = "bytes"
    """Where a word may be cut. `characters` is several times faster on three-byte scripts."""
    morphs: PositiveInt = 4096
    """How many morphemes to find per language. The corpus weight is adjusted after each epoch to reach this."""
    counts: Literal["tokens", "log", "types"] = "tokens"
    """The weight of a word: its count, the logarithm of that, or 1."""
    max_epochs: PositiveInt = 10
    """The maximum number of epochs over the words."""
    tolerance: PositiveFloat = 0.03
    """Training stops once the number of morphemes is within this share of `morphs`."""


@dataclass(frozen=True)
class SelectionSettings(Settings):
    """How the rules that get a code are chosen."""

    method: Literal["score", "savings"] = "score"
    """How rules are chosen. `score` is the paper's ranking. The settings below are for `savings`."""
    rules: PositiveInt = 600_000
    """The maximum number of rules that get a code."""
    candidates_per_language: PositiveInt = 30_000
    """How many sequences of characters each language proposes as rules."""
    max_words: PositiveInt = 3
    """The maximum number of words per rule."""
    max_rule_bytes: PositiveInt = 48
    """The maximum length of a rule, in bytes."""
    max_text_bytes: PositiveInt = 8_000_000
    """How much of each source a language keeps in memory."""
    rounds: PositiveInt = 14
    """How often the text is parsed and the rules are chosen again."""
    discount: NonNegativeFloat = 0.6
    """The share of a rule's best single occurrence that is attributed to chance."""
    balancing_rounds: NonNegativeInt = 0
    """For this many rounds, a fifth of the parallel text is held out. Languages that are longer on it gain weight."""
    max_language_weight: PositiveFloat = 20.0
    """The maximum weight that balancing gives a language."""
    language_weights: dict[str, PositiveFloat] = field(default_factory=dict)
    """Each language's weight at the start; 1 for those not named."""
    overflow_to_mixed: bool = False
    """Whether a rule of letters alone may take a code of the mixed group once its own is full."""

    def __post_init__(self) -> None:
        if self.balancing_rounds > self.rounds:
            raise ValueError("balancing_rounds cannot be more than rounds")
        if self.max_rule_bytes > 255:
            raise ValueError("max_rule_bytes cannot be more than 255")


@dataclass(frozen=True)
class InventoryRecipe(Settings):
    """All that decides an inventory. The same recipe and sources give the same file."""

    name: str
    """The name that is stored in the inventory, and in models that use it."""
    sources: list[Source]
    languages: list[str] | None = None
    """The languages. None uses all of the parallel source, and `["*"]` all that any source has files for."""
    seed: int = 0
    """The random seed for Morfessor and for the choice of rules."""
    decompose: Literal["canonical", "compatibility", "capitals"] = "canonical"
    """What decompose rules cover: capitals with NFD or with NFKD, or only the capitals that map one to one.

    An extension keeps the rules of the inventory that it extends.
    """
    lexicon: LexiconSettings = field(default_factory=LexiconSettings)
    morfessor: MorfessorSettings | None = field(default_factory=MorfessorSettings)
    """Morfessor's settings. With None it is not used, and `savings` chooses among sequences of characters."""
    selection: SelectionSettings = field(default_factory=SelectionSettings)
    letter_runs: list[LetterRuns] = field(default_factory=list)
    protected: str | None = None
    """For an extension: parallel text that is not learned from, and whose `dev` split new rules
    must not lengthen."""

    def __post_init__(self) -> None:
        parallel_sources = sum(source.kind == "parallel" for source in self.sources)
        if parallel_sources > 1:
            raise ValueError("a recipe takes one parallel source at most")
        if not self.languages and not parallel_sources:
            raise ValueError("list the languages, or give a parallel source")
        if self.selection.balancing_rounds and not parallel_sources:
            raise ValueError("balancing_rounds needs a parallel source")
        if self.selection.method == "score" and (self.morfessor is None or self.protected):
            problem = "needs morfessor, and cannot be used with protected text"
            raise ValueError(f"selection.method: score {problem}")


def load_inventory_recipe(
    name_or_path: RecipeSource,
    overrides: Sequence[Override] = (),
) -> InventoryRecipe:
    """Loads a shipped recipe, a YAML file or a dict, and applies the overrides."""
    shipped = resource_path("tokenizer_files/recipes")
    return load_recipe(InventoryRecipe, name_or_path, shipped, overrides)
