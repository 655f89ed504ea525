"""`myt5 pretrain` on Accelerate's FSDP2 path, which Accelerate itself takes only on accelerators.

It stops after one step and resumes, so that the sharded checkpoint is read back too.
"""

import sys

from accelerate import DistributedType, FullyShardedDataParallelPlugin, PartialState

from myt5_hf.cli.main import main
from myt5_hf.pretraining import run

create_accelerator = run._accelerator


def sharding_accelerator(*args):
    accelerator = create_accelerator(*args)
    accelerator.state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
    accelerator.state.fsdp_plugin = FullyShardedDataParallelPlugin(
        fsdp_version=2, auto_wrap_policy="transformer_based_wrap", transformer_cls_names_to_wrap=["T5Block"]
    )
    return accelerator


if __name__ == "__main__":
    run._accelerator = sharding_accelerator
    sys.exit(main(["pretrain", *sys.argv[1:], "--max-steps", "1"]) or main(["pretrain", *sys.argv[1:], "--resume"]))
