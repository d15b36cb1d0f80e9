import warnings

import jax_smoo as smoo
from experiments import common, speed
from experiments.speed import alternation, forms, leak, network, peers, rewrites, scaling, versus

# These sweeps are timed, and too short to converge.
warnings.simplefilter("ignore", smoo.ConvergenceWarning)
common.main(
    speed.__doc__,
    {
        "vmap": versus.warm,
        "first": versus.first,
        "forms": forms.run,
        "rewrites": rewrites.run,
        "crossover": rewrites.crossover,
        "network": network.run,
        "scaling": scaling.run,
        "leak": leak.run,
        "alternation": alternation.run,
        "peers": peers.run,
    },
)
