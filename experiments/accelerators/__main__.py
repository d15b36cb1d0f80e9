import os
import sys
import warnings

import jax

from experiments import accelerators, common

if os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
    sys.exit("Start this with experiments/accelerators/run, which keeps it off the network.")
# They stand in for the four chips while a sharded sweep is traced.
jax.config.update("jax_num_cpu_devices", 4)
warnings.simplefilter("ignore", UserWarning)

from experiments.accelerators import memory, operations  # noqa: E402

common.main(
    accelerators.__doc__,
    {
        "sweeps": operations.sweeps,
        "loops": operations.other_loops,
        "sharding": operations.sharding,
        "memory": memory.run,
    },
)
