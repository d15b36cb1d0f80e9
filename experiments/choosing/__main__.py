from experiments import choosing
from experiments.choosing import coverage, speed
from experiments.common import main

main(
    choosing.__doc__,
    {
        "coverage": coverage.coverage,
        "errors": coverage.errors,
        "bootstrap": speed.bootstrap,
        "callback": speed.callback,
    },
)
