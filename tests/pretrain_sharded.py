"""`myt5 pretrain` on Accelerate's FSDP2 path, which Accelerate itself takes only on accelerators.

FSDP's settings come from the environment, where `accelerate launch` puts those of a config file.
The run stops after one step and resumes, so that the sharded checkpoint is read back too.
"""

import sys

from accelerate import DistributedType, FullyShardedDataParallelPlugin, PartialState
from torch.distributed.fsdp import FSDPModule

from myt5_hf.cli.main import main
from myt5_hf.pretraining import run

create_accelerator = run._accelerator
train_step = run.train_step


def sharding_accelerator(*arguments):
    accelerator = create_accelerator(*arguments)
    accelerator.state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
    accelerator.state.fsdp_plugin = FullyShardedDataParallelPlugin()
    return accelerator


def train_step_of_sharded_blocks(model, *arguments, **options):
    assert all(isinstance(block, FSDPModule) for block in (*model.encoder.block, *model.decoder.block))
    return train_step(model, *arguments, **options)


if __name__ == "__main__":
    run._accelerator = sharding_accelerator
    run.train_step = train_step_of_sharded_blocks
    command = ["pretrain", *sys.argv[1:]]
    sys.exit(main([*command, "--max-steps", "1"]) or main([*command, "--resume"]))
