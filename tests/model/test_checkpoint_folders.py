"""A checkpoint's files are replaced as a set."""

import os
import shutil
import stat
from itertools import count

import pytest
from samples import largest_difference

from myt5_hf import load_model
from myt5_hf.files.outputs import write_text
from myt5_hf.model.checkpoint import Checkpoint, replace_checkpoint


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def replace_and_die(folder, new, calls_allowed):
    """In a child process, which ends without any clean-up at its so-manyth change to the disk."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] != 0
    calls = count()

    def fatal(function):
        return lambda *args, **kwargs: os._exit(9) if next(calls) == calls_allowed else function(*args, **kwargs)

    try:
        for name in ("rename", "replace", "unlink", "rmdir", "fsync"):
            setattr(os, name, fatal(getattr(os, name)))
        with replace_checkpoint(folder, force=True) as staged:
            for name, data in new.items():
                (staged / name).write_bytes(data)
    finally:
        os._exit(0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_at_any_point_leaves_the_old_checkpoint_or_the_new(tmp_path):
    old = {"config.json": b'{"old": 1}', "model.safetensors": b"old", "README.md": b"old", "notes.txt": b"mine"}
    new = {"config.json": b'{"new": 1}', "pytorch_model.bin": b"new", "tokenizer_config.json": b"{}"}
    whole, outcomes = (old, new | {"notes.txt": b"mine"}), []
    for calls_allowed in count():
        folder = tmp_path / str(calls_allowed)
        folder.mkdir()
        for name, data in old.items():
            (folder / name).write_bytes(data)
        if not replace_and_die(folder, new, calls_allowed):
            break
        assert contents(folder) in whole or not (folder / "config.json").exists()  # as other tools find it
        Checkpoint(folder)
        outcomes.append(whole.index(contents(folder)))
        assert not replace_and_die(folder, new, -1) and sorted(os.listdir(folder)) == sorted(whole[1])
    assert outcomes == sorted(outcomes) and outcomes.count(0) > 3 < outcomes.count(1)


@pytest.mark.slow
def test_init_over_a_finished_run_leaves_nothing_that_calls_it_trained(cli, learned, checkpoint, tmp_path):
    folder = shutil.copytree(learned, tmp_path / "renamed")
    arguments = ["init", folder, "--size", "tiny", "--byte-maps", checkpoint, "--force"]
    cli(*arguments)
    assert contents(folder).keys() == contents(checkpoint).keys() and largest_difference(folder, checkpoint) == 0
    (folder / "README.md").write_text("My own words")
    assert "is now README.previous-1.md" in cli(*arguments).err
    assert (folder / "README.previous-1.md").read_text() == "My own words" and not (folder / "README.md").exists()


def test_modes_and_links_survive(cli, checkpoint, tmp_path):
    assert len({mode(file) for file in checkpoint.iterdir()}) == 1
    (tmp_path / "real").write_text("old")
    (tmp_path / "real").chmod(0o600)
    (tmp_path / "link").symlink_to("real")
    write_text(tmp_path / "link", "new", force=True)
    assert ((tmp_path / "link").is_symlink(), (tmp_path / "real").read_text(), mode(tmp_path / "real")) == (
        True,
        "new",
        0o600,
    )

    folder = shutil.copytree(checkpoint, tmp_path / "model")
    for file in folder.iterdir():
        file.chmod(0o600)
    (folder / "model.safetensors").unlink()
    (tmp_path / "alias").symlink_to(folder)
    cli("init", tmp_path / "alias", "--size", "tiny", "--byte-maps", checkpoint, "--force")
    assert (tmp_path / "alias").is_symlink() and {mode(file) for file in folder.iterdir()} == {0o600}


def test_a_command_reads_the_inventory_once(cli, checkpoint, monkeypatch):
    from myt5_hf.codec.byte_maps import ByteMaps

    reads, read = [], ByteMaps.read
    monkeypatch.setattr(ByteMaps, "read", lambda path: reads.append(path) or read(path))
    cli("generate", checkpoint, "x", "--max-new-tokens", 1)
    assert len(reads) == 1


def test_fp16_keeps_the_feed_forward_outputs_in_fp32(checkpoint):
    import torch

    from myt5_hf.model.devices import prepare_for_inference

    with pytest.warns(UserWarning, match="fp16"):
        ours = prepare_for_inference(load_model(checkpoint), "cpu", "fp16").state_dict()
    theirs = load_model(checkpoint, dtype=torch.float16).state_dict()
    assert {tensor.dtype for tensor in ours.values()} == {torch.float16, torch.float32}
    assert all(ours[name].dtype == tensor.dtype and torch.equal(ours[name], tensor) for name, tensor in theirs.items())
