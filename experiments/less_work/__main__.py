from experiments import common, less_work
from experiments.less_work import costly, sets

common.main(less_work.__doc__, {"networks": sets.networks, "costly": costly.run})
