"""A pipeline's warm start, in which the networks where a user has returned begin cold."""

from torch import Tensor

from torchia.network.csi import CSI
from torchia.network.records import Design, with_state
from torchia.problem.returning import cold_where_returned
from torchia.stages.prices import interference_prices, present_power_price


def readmitted(csi: CSI, warm: Design, cold: Design) -> Design:
    """Each network takes all that its first round reads from one of the two, but keeps its F."""

    def first_values(design: Design) -> tuple[Tensor, ...]:
        _, combiner, price = interference_prices(csi, design)
        return design.inner, design.power, combiner, price, present_power_price(csi, design, price)

    pairs = zip(first_values(cold.with_outer(warm.outer)), first_values(warm), strict=True)
    inner, power, combiner, price, power_price = (
        cold_where_returned(warm, *pair) for pair in pairs
    )
    design = warm.replace(inner=inner, power=power, combiner=combiner)
    return with_state(design, mmse_combiner=combiner, price=price, power_price=power_price)
