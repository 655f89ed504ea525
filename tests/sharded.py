"""A `myt5` training command on Accelerate's FSDP2 path, which Accelerate itself takes only on accelerators.

Commands are separated by `--then`, so that a sharded checkpoint can be read back. The type in which the gradients are
summed is printed.
"""

import sys

from accelerate import Accelerator, DistributedType, FullyShardedDataParallelPlugin, PartialState

from myt5_hf.cli.main import main

initialise = Accelerator.__init__
plugins = []


def initialise_sharded(accelerator, *args, **kwargs):
    initialise(accelerator, *args, **kwargs)
    plugin = FullyShardedDataParallelPlugin(
        fsdp_version=2,
        auto_wrap_policy="transformer_based_wrap",
        state_dict_type="SHARDED_STATE_DICT",
    )
    if accelerator.mixed_precision != "no":
        plugin.set_mixed_precision(accelerator.mixed_precision)
    accelerator.state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
    accelerator.state.fsdp_plugin = plugin
    plugins.append(plugin)


if __name__ == "__main__":
    Accelerator.__init__ = initialise_sharded
    for command in "\0".join(sys.argv[1:]).split("\0--then\0"):
        if code := main(command.split("\0")):
            sys.exit(code)
    print(getattr(plugins[-1].mixed_precision_policy, "reduce_dtype", None))
