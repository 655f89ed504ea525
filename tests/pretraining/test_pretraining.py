import json
import os
import signal
import subprocess
import sys

import pytest
import torch
import transformers
import yaml
from accelerate.commands import launch
from accelerate.state import AcceleratorState
from accelerate.utils import prepare_multi_gpu_env
from pretraining_processes import (
    PRETRAIN,
    TIMEOUT_SECONDS,
    exit_status,
    log_of,
    rank_environments,
    signal_once_there,
    start,
    two_ranks,
)
from samples import ROOT, free_port, largest_difference, settings_flags, weights

from myt5_hf.cli.main import main
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.rules import pack_rules
from myt5_hf.pretraining import steps

pytestmark = pytest.mark.slow

LONGER = settings_flags(steps=40, model__dropout=0.1, data__shuffle_documents=9, optimiser__kind="adafactor")
THREE_STEPS = ["--max-steps", 3, *settings_flags(objective__kind="prefix_lm", optimiser__kind="adafactor")]
THREE_STEPS += settings_flags(data__sampling_exponent=3)  # far from even shares
SPELLED = settings_flags(data__spelled_share=0.3)


@pytest.fixture(scope="module")
def command(corpus, maps_file):
    def build(output, *more):
        inventory = [] if {"encoding=utf8", "--init-from", "--byte-maps"} & set(more) else ["--byte-maps", maps_file]
        return list(
            map(str, ["pretrain", "--recipe", "debug", "--data", corpus, *inventory, "--output", output, *more])
        )

    return build


@pytest.fixture(scope="module")
def usual_run(command, tmp_path_factory):
    """Three steps on one process, with which other ways to take them are compared."""
    folder = tmp_path_factory.mktemp("usual")
    assert main(command(folder, *THREE_STEPS, *SPELLED)) == 0
    return folder


@pytest.mark.parametrize(("encoding", "tokenizer"), [("myte", "MyT5Tokenizer"), ("utf8", "ByT5Tokenizer")])
def test_a_finished_run_loads_and_was_watched(cli, command, tmp_path, encoding, tokenizer):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    output = cli(*command(tmp_path, "--json", *settings_flags(encoding=encoding, run__trackers="[tensorboard]")))
    assert "tokens/s" in output.err
    assert type(transformers.AutoTokenizer.from_pretrained(tmp_path)).__name__ == tokenizer
    assert transformers.AutoModelForSeq2SeqLM.from_pretrained(tmp_path).config.myt5_hf["sentinels"] == "bytes"
    assert transformers.AutoConfig.from_pretrained(tmp_path).myt5_hf["input_length"] == 48
    losses = [record["loss"] for record in log_of(tmp_path) if "loss" in record]
    assert len(losses) == 10 and losses[-1] < losses[0] - 0.1
    telugu = json.loads(output.out)["validation"]["languages"]["tel_Telu"]
    assert (telugu["bits_per_utf8_byte"] == pytest.approx(telugu["loss"] * 1.442695)) == (encoding == "utf8")
    events = EventAccumulator(str(tmp_path / "trackers")).Reload()
    assert [event.value for event in events.Scalars("loss")] == pytest.approx(losses)
    assert cli("infill", tmp_path, "We <extra_id_0> it", "--max-new-tokens", 6).out.startswith("We ")
    cli(*command(tmp_path), fails="pass --resume")


def test_killed_and_terminated_runs_reach_the_same_weights(cli, command, tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    cli(*command(whole, *LONGER, *SPELLED))
    arguments, checkpoints = command(broken, *LONGER, *SPELLED, "--resume"), broken / "checkpoints"
    assert signal_once_there(start(arguments), checkpoints, ".step-0000010.partial/*", signal.SIGKILL) == -9
    rarely = [*arguments, *settings_flags(run__save_every_steps=15)]
    assert signal_once_there(start(rarely), checkpoints, "step-0000015", signal.SIGTERM) == 143
    last_logged = log_of(broken)[-1]["step"]
    assert 15 <= last_logged < 40
    assert (checkpoints / f"step-{last_logged:07d}").is_dir()
    cli(*arguments)
    assert largest_difference(whole, broken) == 0
    assert [record.get("loss") for record in log_of(broken)] == [record.get("loss") for record in log_of(whole)]
    assert sorted(path.name for path in checkpoints.iterdir()) == ["step-0000035", "step-0000040"]


def test_a_byt5_run_may_be_named_utf8(cli, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli(*command("utf8", "--set", "encoding=utf8", "--max-steps", 1))
    cli(*command("utf8", "--set", "encoding=utf8", "--max-steps", 2, "--resume"))
    assert cli("infill", "utf8", "We <extra_id_0>", "--max-new-tokens", 3).out.startswith("We ")


def test_resuming_with_other_settings_names_the_difference(cli, command, tmp_path):
    cli(*command(tmp_path, "--max-steps", 2))
    cli(*command(tmp_path, "--resume", "--set", "batch_size=8"), fails="batch_size: was 4, is 8")
    cli(*command(tmp_path, "--resume", "--byte-maps", "utf8"), fails="inventory: was")
    cli(*command(tmp_path, "--resume", "--languages", "eng_Latn"), fails="data.languages: was None")
    cli(*command(tmp_path, "--set", "stepz=3"), fails="unknown setting stepz")


@pytest.mark.parametrize("objective", ["span_corruption", "prefix_lm"])
def test_accumulation_and_checkpointing_do_not_change_the_update(cli, command, tmp_path, objective):
    common = ["--max-steps", 2, *settings_flags(objective__kind=objective, optimiser__kind="adafactor")]
    cli(*command(tmp_path / "a", *common))
    cli(*command(tmp_path / "b", *common, *settings_flags(run__micro_batch_size=3, run__gradient_checkpointing=True)))
    assert largest_difference(tmp_path / "a", tmp_path / "b") < 1e-4


def assert_same_training(one, two, untrained):
    assert (two / "checkpoints/step-0000003/random_states_1.pkl").exists()
    assert largest_difference(one, two) < 1e-4 < largest_difference(one, untrained)
    trained = weights(two)
    assert not torch.equal(trained["lm_head.weight"], trained["shared.weight"])
    logs = log_of(one), log_of(two)
    losses = [[*(record["loss"] for record in log if "loss" in record), log[-1]["validation"]["loss"]] for log in logs]
    assert losses[0] == pytest.approx(losses[1], abs=1e-4)


def test_two_processes_make_the_update_of_one(command, usual_run, checkpoint, tmp_path):
    arguments = command(tmp_path, *THREE_STEPS, *SPELLED, "--set", "run.micro_batch_size=1")
    first, second = rank_environments()
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--num_processes", "1"]
    with subprocess.Popen([*launcher, PRETRAIN, *arguments[1:]], env=os.environ | first) as launched:
        forked = start(arguments, **second)
        assert [launched.wait(TIMEOUT_SECONDS), exit_status(forked)] == [0, 0]
    assert_same_training(usual_run, tmp_path, checkpoint)


def launcher_environment(config_file):
    """The variables that `accelerate launch` sets for a config file, by Accelerate's own code."""
    words = ["--config_file", config_file, "--num_processes", 2, "--main_process_port", free_port(), PRETRAIN]
    arguments = launch.launch_command_parser().parse_args(list(map(str, words)))
    arguments, _, _ = launch._validate_launch_command(arguments)
    return prepare_multi_gpu_env(arguments)


def test_the_shipped_fsdp_config_makes_the_update_of_one_process(command, usual_run, checkpoint, tmp_path):
    environment = launcher_environment(ROOT / "training/accelerate/fsdp.yaml")
    assert (environment["ACCELERATE_USE_FSDP"], environment["FSDP_VERSION"]) == ("true", "2")
    arguments = command(tmp_path, *THREE_STEPS, *SPELLED, "--set", "run.micro_batch_size=1")
    assert two_ranks(arguments, ROOT / "tests/pretrain_sharded.py", **environment) == [0, 0]
    assert len(list(tmp_path.glob("checkpoints/step-0000003/pytorch_model_fsdp_0/*.distcp"))) == 2
    assert_same_training(usual_run, tmp_path, checkpoint)


def test_a_non_finite_loss_stops_and_keeps_the_last_good_checkpoint(cli, command, tmp_path, monkeypatch):
    cli(*command(tmp_path, "--max-steps", 1))
    monkeypatch.setattr(steps, "summed_losses", lambda logits, labels: (logits.sum() * torch.nan, logits.sum()))
    cli(*command(tmp_path, "--resume"), fails="the loss is nan at step 2; the last good checkpoint is")
    monkeypatch.undo()
    cli(*command(tmp_path, "--resume", "--max-steps", 2))


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_half_precision(cli, command, tmp_path, precision):
    AcceleratorState._reset_state(True)
    try:
        output = cli(*command(tmp_path, "--max-steps", 1, "--set", f"run.precision={precision}"))
    finally:
        AcceleratorState._reset_state(True)
    assert ("outgrow the range of fp16" in output.err) == (precision == "fp16")
    assert log_of(tmp_path)[0]["loss"] == pytest.approx(5.95, abs=0.2)


def test_init_from_takes_an_extension_and_no_other_inventory(cli, command, checkpoint, tok, tmp_path):
    maps = tok.codec.maps
    extended = ByteMaps(maps.decompose, maps.merge + pack_rules([(b"river", b"\x42\xbf")]))
    extended.write(tmp_path / "extended.json")
    ByteMaps(maps.decompose, pack_rules([(b"river", b"\x42\x80")])).write(tmp_path / "other.json")
    arguments = command(tmp_path / "run", "--init-from", checkpoint, "--max-steps", 1, "--set", "seed=5", "--byte-maps")
    cli(*arguments, tmp_path / "other.json", fails="does not extend")
    cli(*arguments, tmp_path / "extended.json")
    assert 0 < largest_difference(checkpoint, tmp_path / "run") < 0.05
    assert (
        transformers.AutoConfig.from_pretrained(tmp_path / "run").myt5_hf["inventory"]["fingerprint"]
        == extended.fingerprint
    )


@pytest.mark.parametrize("file", sorted((ROOT / "training/accelerate").glob("*.yaml")), ids=lambda file: file.stem)
def test_accelerate_reads_our_configs(file):
    from accelerate.commands.config.config_args import load_config_from_file

    config = load_config_from_file(str(file))
    assert config.num_processes == yaml.safe_load(file.read_text())["num_processes"]
    assert config.gpu_ids == ("0" if config.num_processes == 1 else None)


@pytest.mark.parametrize("setting", ["model.attention=eager", "data.sampling=unimax", "optimiser.schedule=constant"])
def test_other_settings_do_what_they_say(cli, command, usual_run, tmp_path, setting):
    printed = cli(*command(tmp_path, *THREE_STEPS, *SPELLED, "--set", setting)).err
    assert (largest_difference(usual_run, tmp_path) < 1e-3) == ("attention" in setting)
    assert (printed.count("25.0% of examples") == 4) == ("unimax" in setting)
    rates = {record["learning_rate"] for record in log_of(tmp_path) if "learning_rate" in record}
    assert (rates == {0.02}) == ("constant" in setting)


def test_the_shipped_fsdp_config_finds_mt5s_blocks(monkeypatch):
    from accelerate import FullyShardedDataParallelPlugin
    from accelerate.utils.fsdp_utils import fsdp2_prepare_auto_wrap_policy
    from transformers import MT5Config, MT5ForConditionalGeneration

    from myt5_hf.optimising.gpu_stacks import use_gpu_stacks

    for name, value in launcher_environment(ROOT / "training/accelerate/fsdp.yaml").items():
        if name.startswith("FSDP"):
            monkeypatch.setenv(name, value)
    model = MT5ForConditionalGeneration(MT5Config(vocab_size=8, d_model=8, d_ff=8, d_kv=8, num_layers=2, num_heads=1))
    use_gpu_stacks(model)
    plugin = FullyShardedDataParallelPlugin()
    plugin.set_auto_wrap_policy(model)
    is_wrapped = fsdp2_prepare_auto_wrap_policy(plugin, model)
    assert list(filter(is_wrapped, model.modules())) == [*model.encoder.block, *model.decoder.block]
