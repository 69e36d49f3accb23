"""The records that `minimum_rates` carries between rounds. Saved designs name this module."""

import torch
from torch import Tensor

from torchia.network.records import Memory


class Multipliers(Memory):
    """The Lagrange multipliers of the users' minimum rates, each ``[..., B, K]``.

    Attributes:
        extra: The multiplier of a user's constraint, which adds to the objective's worth.
        base: That worth.
        open: One for a user that has a minimum rate and was not given up.
        strikes: The rounds for which some minimum rate has not been met, ``[..., 1, 1]``.
    """

    outlives_slot = True
    extra: Tensor
    base: Tensor
    open: Tensor
    strikes: Tensor


class Scarcity(Memory):
    """Which stations' budgets hold the minimum rates back.

    Attributes:
        shares: Each station's ν over the largest, ``[..., B]``. It moves once a round: for fixed
            beams a single station would bind, and the next beams would pass its load to another.
        demand: The share of its budget that a station would use at that ν, ``[..., B]``.
        age: The rounds from when all users were last tried to this call's end, ``[..., 1, 1]``.
    """

    outlives_slot = True
    shares: Tensor
    demand: Tensor
    age: Tensor


Claims = Multipliers  # Its name in the pickles of earlier releases.
torch.serialization.add_safe_globals([(Multipliers, f"{__name__}.Claims")])
