import matplotlib.pyplot as plt
import numpy as np

import jax_smoo as smoo

# Lane 3 is unconverged, 4 dominated, 5 infeasible, and 6 has failed.
BEAMS = smoo.Front(
    {"depth": np.arange(7) / 8},
    [[100, 9], [200, 5], [300, 3], [500, 1], [400, 7], [150, 2], [np.nan, np.nan]],
    np.arange(7) < 6,
    [[6 - i, i] for i in range(7)],
    names=("mass", "sag"),
    converged=np.arange(7) != 3,
    violation=0.25 * (np.arange(7) == 5),
    feasible=np.arange(7) != 5,
).annotate(lambda params: {"stress": 8000 * params["depth"] + 0.5})


def grey(params):
    """A picture whose shade is the lane's depth."""
    return (
        plt.figure(figsize=(1, 1), facecolor=str(float(params["depth"])))
        .add_subplot(frame_on=False, xticks=[], yticks=[])
        .figure
    )
