"""The least mean-square error, for links that send one constellation on every stream."""

from torchia.algebra import eigen, linalg
from torchia.baselines.linear import multi_cell_beams
from torchia.checks import TensorLike
from torchia.functional.budget import solve_within_budget
from torchia.methods.method import DEFAULT_MAX_POWER, Method
from torchia.network import error, links
from torchia.network.csi import CSI
from torchia.network.records import Design, state_of
from torchia.problem.limits import Limits
from torchia.stages.starts import equal_power


class MinMSE(Method):
    """Minimises the weighted sum of all streams' mean-square errors after MMSE receivers.

    A design for rate gives a user's weak streams little power or none. That suits a link which
    adapts each stream's modulation. If all streams carry the same constellation, the weakest one
    makes most of the errors, and this design gives it more power instead.

    A round is that of `WMMSE` with the users' weights in place of the inverse error matrices. It
    starts from `MultiCellMMSE` in every slot. ``limits`` are met by scaling.

    Example:
        >>> import torch
        >>> h = torch.diag(torch.tensor([10.0, 20.0])).reshape(1, 1, 1, 2, 2)
        >>> MinMSE(3.0, streams=2, rounds=500)(CSI(h)).power.flatten().round()
        tensor([2., 1.])
    """

    uses_error_covariance = True

    def __init__(
        self,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 15,
        *,
        streams: TensorLike = 1,
        weights: TensorLike = 1.0,
        limits: Limits = (),
    ) -> None:
        super().__init__(
            max_power, rounds, streams=streams, weights=weights, objective="rate", limits=limits
        )

    def begin(self, csi: CSI, design: Design, warm: bool) -> Design:
        state, own = state_of(design), links.own_links(csi.h)
        scaled, served = linalg.rescale(own), state.served[..., None, :]
        modes = eigen.dominant(scaled @ scaled.mH, served.shape[-1], subspace=True) * served
        # The basis of the strongest modes that is nearest to the first antennas. It mixes weak and
        # strong modes in every stream, and changes smoothly along a band.
        left = linalg.orthonormalize(modes @ modes[..., : served.shape[-1], :].mH)
        beams, power = multi_cell_beams(csi, state, left), equal_power(csi, state)
        return design.replace(outer=None, inner=beams, power=power, analog=None)

    def step(self, csi: CSI, design: Design) -> Design:
        state, arrived = state_of(design), links.arrivals(csi.h, design.precoder)
        signal, noise = (
            links.wanted(arrived),
            links.noise_and_error(csi, design, error_as_noise=True),
        )
        # With J the covariance without the user's own signal S: U = J⁻¹S(I + SᴴJ⁻¹S)⁻¹.
        matched = linalg.solve(links.interference_covariance(arrived, noise), signal)
        receiver = linalg.solve(linalg.add_identity(signal.mH @ matched, 1.0), matched.mH).mH
        weight = linalg.sqrt(state.weight)[..., None, None]
        root = weight * receiver
        heard = links.heard_channels(csi.h, root)
        listening = linalg.abs2(root).sum((-2, -1))[..., None]
        target = links.side_by_side(links.own_links(csi.h).mH @ (weight * root))
        axis = len(csi.batch_shape) if csi.band else None
        matrix = linalg.add_identity(heard.mH @ heard, error.load(csi, listening))
        matrix = error.add_covariances(matrix, csi, listening, None)
        beams = solve_within_budget(matrix, target, state.budget, axis)
        return design.with_precoder(links.by_user(beams, design.power))
