"""Commands say so when a result is not what the user is likely to take it for."""


def test_a_score_names_its_metric_and_a_repeated_one_is_reported(cli, tmp_path):
    (tmp_path / "gold.txt").write_text("a b\n" * 20)
    (tmp_path / "other.txt").write_text("c\n" * 20)
    files = ["--gold", tmp_path / "gold.txt", "--predictions", tmp_path / "gold.txt"]
    printed = cli("score", *files, "--against", tmp_path / "other.txt", "--metric", "bleu", "--metric", "cer")
    assert printed.out.startswith("0.00 (cer, lower is better;") and "only the last, cer, is used" in printed.err
    assert "significantly better" in printed.out and "with only 20 examples" in printed.out


def test_inspect_tells_of_poor_compression_and_of_a_file_given_as_text(cli, maps_file, tmp_path):
    file = tmp_path / "text.txt"
    file.write_text("the government of the people " + "1234567890 " * 7)
    assert "hardly shortens this text" in cli("inspect", "--file", file).out
    assert "pass it with --file" in cli("inspect", file, "--byte-maps", maps_file).err
    cli("inspect", "a", "--byte-maps", "released", fails="name one of them, as in myt5-small")


def test_an_extension_without_new_rules_gives_a_warning(cli, maps_file, tmp_path):
    (tmp_path / "eng.txt").write_text("a b c\n")
    flags = ["--byte-maps", maps_file, "--data", tmp_path / "eng.txt", "--workers", 1, "--cache", tmp_path / "cache"]
    assert "no rule was added" in cli("inventory", "extend", *flags, "-o", tmp_path / "new.json").err
