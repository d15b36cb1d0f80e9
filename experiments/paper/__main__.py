from experiments import common, paper
from experiments.paper import fronts, race, rates

common.main(
    paper.__doc__,
    {"race": race.run, "fronts": fronts.run, "exact": fronts.against_exact, "rates": rates.run},
)
