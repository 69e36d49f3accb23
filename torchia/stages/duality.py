"""From a design to its prices, and from prices back to a precoder, for models of the user's own."""

from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.network import error, links
from torchia.network.csi import CSI, require_csi, with_band_axis, without_band_axis
from torchia.network.records import Design, as_price, state_of
from torchia.problem.gains import gains_through
from torchia.runtime.precision import full_precision, with_exact_backward
from torchia.stages.cells import Cells
from torchia.stages.priced_beams import priced_beams
from torchia.stages.prices import price_through
from torchia.stages.stage import first_design

POWER_STEPS = 10
"""The solves from a cold start, where an error covariance makes the beams iterate."""
LEAST_EARNING = 1e-6
"""The share of its gross earnings that a watt costs where interference outweighs them."""


def prices_of(csi: CSI, design: Design | Tensor) -> tuple[Tensor, Tensor]:
    """The prices of interference ω ``[..., B, K, d]`` and of power ρQ + ν ``[..., B]``.

    ω = w·s/((1 + s)·z) is the weighted rate in nats that a stream loses if its interference grows
    by its noise power. The price of power is a pipeline's own. For any other design it is what a
    station's watts earn, less the cost of their interference. At an optimum the two are equal.

    Args:
        csi: The estimate.
        design: Any method's design, or a precoder ``[..., B, K, M, d]`` with equal user weights.

    Example:
        >>> import torch
        >>> prices_of(CSI(torch.ones(1, 1, 1, 1, 1)), torch.ones(1, 1, 1, 1))
        (tensor([[[0.5000]]]), tensor([0.5000]))
    """
    require_csi(csi)
    with full_precision(csi.h.device):
        white = csi.whitened()
        own = links.with_arrivals(white, _with_state(white, design))
        state, combiner = state_of(own), links.mmse_combiner(white, own)
        _, price = price_through(white, own, combiner)
        power_price = state.power_price
        if state.price is None or power_price is None:
            gains = gains_through(white, own, combiner)
            gross, cost = (
                white.band_sum(x.sum((-2, -1)))
                for x in (
                    price * gains.disturbance(own.power),
                    gains.interference_cost(price) * own.power,
                )
            )
            net = (gross - cost).maximum(LEAST_EARNING * gross)
            power_price = linalg.divide(net, Cells(white, own).used(own.power))
    return with_exact_backward((price, without_band_axis(csi, power_price)), (csi, design))


def priced_precoder(
    csi: CSI,
    price: TensorLike,
    power_price: TensorLike,
    power: TensorLike,
    design: Design | Tensor | None = None,
) -> Tensor:
    """The precoder ``[..., B, K, M, d]`` with the given powers, whose beams pay the given prices.

    Each beam is v ∝ (Σ ω·hᴴh + (Σ ωσ² + ρQ + ν)·I)⁻¹hᴴ, with h = uᴴĤ. Every optimum has this form,
    so a neural network need only give these few numbers. Their common scale does not matter.

    Args:
        csi: The estimate.
        price: ω, ``[..., B, K, d]``, as `prices_of` gives it.
        power_price: ρQ + ν, which broadcasts to ``[..., B]``.
        power: Each stream's watts, ``[..., B, K, d]``. No budget is enforced.
        design: Gives the combiners u, and any outer beamformer, groups and weights of limits.
            Without it, u are each user's dominant singular vectors.

    Example:
        >>> import torch
        >>> csi, ones = CSI(torch.eye(2).reshape(1, 2, 1, 1, 2)), torch.ones(1, 2, 1)
        >>> priced_precoder(csi, ones, 0.1, 4 * ones).abs().flatten().round()
        tensor([2., 0., 0., 2.])
    """
    require_csi(csi)
    given = (csi, price, power_price, power, design)
    with full_precision(csi.h.device):
        csi = csi.whitened()
        if design is None:
            shape, users = checks.as_tensor(power).shape, csi.h.shape[-5:-3]
            if shape[-3:-1] != users:
                raise ValueError(
                    f"power must have shape [..., B, K, d] with [B, K] = {list(users)}, but has "
                    f"{list(shape)}"
                )
            own = first_design(csi, streams=shape[-1])
        else:
            own = _with_state(csi, design)
        like, cells = own.power, without_band_axis(csi, state_of(own).budget).shape
        price = as_price(price, "price", like.shape, 3, like)
        power_price = with_band_axis(csi, as_price(power_price, "power_price", cells, 1, like))
        power = as_price(power, "power", like.shape, 3, like)
        for _ in range(POWER_STEPS if design is None and not error.is_white(csi) else 1):
            beams = priced_beams(csi, own, own.combiner, price, power_price, own.outer)
            own = own.replace(inner=beams)
        return with_exact_backward(own.replace(power=power).precoder, given)


def _with_state(csi: CSI, design: Design | Tensor) -> Design:
    if not isinstance(design, Design):
        return first_design(csi, precoder=design)
    checked = first_design(csi, design)
    return checked if design.state is None else design.to(csi.h.device, csi.h.dtype)
