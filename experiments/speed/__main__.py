from experiments import common, speed
from experiments.speed import forms, network, peers, scaling

common.main(
    speed.__doc__,
    {
        "forms": forms.run,
        "profile": forms.profile,
        "network": network.run,
        "scaling": scaling.run,
        "peers": peers.run,
    },
)
