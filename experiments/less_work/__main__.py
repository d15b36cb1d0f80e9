from experiments import common, less_work
from experiments.less_work import adapters, costly, quadratics, sets

common.main(
    less_work.__doc__,
    {
        "networks": sets.networks,
        "draws": sets.draws,
        "adapters": adapters.run,
        "quadratics": quadratics.run,
        "costly": costly.run,
    },
)
