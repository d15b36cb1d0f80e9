"""Roughly how fast each kind of device is. Budgets are counted in these seconds, and never timed.

A CPU's numbers were measured on one core. An accelerator's are estimates from data sheets, on the
slow side of what a data centre has.
"""

from typing import NamedTuple

from jax_smoo._compiling.cache import default_platform
from jax_smoo._compiling.cost import Cost


class Speed(NamedTuple):
    # Seconds for a unit of `Cost.work`, and for starting an operation and its derivative.
    per_work: float
    per_operation: float
    # Less arithmetic than these seconds is done and thrown away sooner than it is branched around.
    # An accelerator stands still while its host reads the branch's condition.
    worth_a_branch: float
    # The most steps that are scheduled at once. On a CPU nothing waits, and more than one step
    # ran no faster. Elsewhere more would save little, and make a short run mostly idle steps.
    longest_segment: int

    def seconds(self, cost: Cost, lanes: int) -> float:
        """Returns the time for the value and the gradient, in so many lanes side by side."""
        return self.per_work * lanes * cost.work + self.per_operation * cost.operations

    @property
    def cores(self) -> float:
        """How many of a CPU's cores its arithmetic is worth."""
        return CPU.per_work / self.per_work


CPU = Speed(per_work=1.1e-9, per_operation=8e-7, worth_a_branch=2e-6, longest_segment=1)
ACCELERATOR = Speed(per_work=1.1e-11, per_operation=2e-6, worth_a_branch=3e-3, longest_segment=32)


def speed_of(platform: str | None = None) -> Speed:
    """Returns the speed of a platform, which by default is that of the default device."""
    platform = platform or default_platform()
    return CPU if platform == "cpu" else ACCELERATOR
