from experiments import common, limits
from experiments.limits import cost, quality

common.main(limits.__doc__, {"quality": quality.alone, "peers": quality.beside, "cost": cost.run})
