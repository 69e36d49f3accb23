"""The receivers: MMSE combiners from the estimate, or FDPM from snapshots of the interference."""

from typing import Any

import torch

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.functional.fdpm import UPDATES, Form, fdpm
from torchia.network import fading, links
from torchia.network.csi import CSI, true_channel
from torchia.network.records import Design, state_of, with_state
from torchia.stages.acceleration import decoupled, extrapolate
from torchia.stages.prices import price_through
from torchia.stages.snapshots import measured, simulated
from torchia.stages.stage import Stage
from torchia.steps.offsets import Offset


class MMSEReceiver(Stage):
    """The MMSE combiners U, ``[..., B, K, N, d]``, computed from the estimate.

    Each is u ∝ J⁻¹Ĥv, where J is the covariance of the other streams, the noise and the estimation
    error. The stage also sets each stream's price of interference for the next round.

    One call gives the best combiners for the beams that it is given, and changes no power.

    Args:
        learn: Learn a momentum on the combiners that the next round's transmit side assumes.
        rounds: How many rounds have learned values of their own; 1 ties them.
        decouple: First mix each user's streams so that they disturb each other less.

    Example:
        >>> import torchia
        >>> csi = torchia.CSI(torch.tensor([3.0, 4.0]).reshape(1, 1, 1, 2, 1))
        >>> MMSEReceiver()(csi).combiner.abs().flatten()
        tensor([0.6000, 0.8000])
    """

    _is_unitarily_invariant = _hears_estimate = True

    def __init__(self, *, learn: bool = False, rounds: int = 1, decouple: bool = False) -> None:
        super().__init__()
        self.learn, self.rounds, self.decouple = learn, rounds, decouple
        self.momentum = Offset(learn, max(1, rounds - 1), limit=1.5)

    def _step(self, csi: CSI, design: Design, **observed: object) -> Design:
        """u ∝ J⁻¹Ĥv, and the prices ω there. What a receiver may observe, this one needs not."""
        for name in observed.keys() - {"channel", "snapshots", "generator"}:
            raise TypeError(f"MMSEReceiver got an unexpected keyword argument {name!r}")
        csi, state = csi.whitened(), state_of(design)
        design = links.with_arrivals(csi, design)
        shares_beams = state.group_size > 1 or fading.is_fading(csi)
        if self.decouple and design.power.shape[-1] > 1 and not shares_beams:
            design = decoupled(csi, design)
        combiner = assumed = links.mmse_combiner(csi, design)
        gain, price = price_through(csi, design, combiner)
        if not state.final:
            assumed = extrapolate(combiner, design.combiner, 0.0, self.momentum.or_none(state))
        design = design.replace(combiner=combiner)
        return with_state(design, mmse_combiner=assumed, price=price, gain=gain)


class FDPMReceiver(Stage):
    """A receiver that learns its combiner U, ``[..., B, K, N, d]``, from received samples.

    The fast data projection method (FDPM) tracks the subspace with the least interference and
    noise. Each sample x, called a snapshot, gives U ← orth(U − μ·xxᴴU/‖x‖²).

    A call takes ``snapshots=`` ``[..., B, K, T, N]``, which must hold interference and noise only.
    Otherwise they are simulated from the true ``channel=``, or else from the estimate, with any
    ``generator=``. One call goes through them all. It avoids interference, but does not seek the
    signal as `MMSEReceiver` does. In a pipeline it runs once, after the last round, and nothing
    that it sees reaches the transmit side.

    Args:
        snapshots: How many snapshots to simulate.
        step: μ, between 0 and 1.
        form: ``"stable"``, ``"householder"`` or their reference ``"dpm"``.
        backtracking: Halve μ until a step lowers the power of the recent snapshots enough.
        seed: Seeds the snapshots when no ``generator`` is passed. Every item of a batch then
            hears the same symbols, so that it gets the result it would get alone.
        learn: Learn a schedule of μ over the snapshots.

    Example:
        >>> import torchia
        >>> csi = torchia.CSI(torch.ones(1, 1, 1, 2, 1))
        >>> x = torch.tensor([1.0, 0.0]).expand(1, 1, 200, 2)  # Interference on the first antenna.
        >>> design = FDPMReceiver()(csi, snapshots=x)
        >>> design.combiner.abs().round().flatten()
        tensor([0., 1.])
    """

    KNOTS = 8

    def __init__(
        self,
        snapshots: int = 128,
        *,
        step: float = 0.1,
        form: Form = "stable",
        backtracking: bool = False,
        seed: int = 0,
        learn: bool = False,
    ) -> None:
        super().__init__()
        checks.require_count(snapshots, "snapshots")
        checks.require_choice(form, UPDATES, "form")
        if not 0 < step < 1:
            raise ValueError(f"step must lie between 0 and 1, but is {step}")
        self.snapshots, self.step, self.seed = snapshots, step, seed
        self.form, self.backtracking, self.learn = form, backtracking, learn
        self.step_offset = Offset(learn, 1, min(self.KNOTS, snapshots), limit=5.0)

    def forward(
        self,
        csi: CSI,
        design: Design | None = None,
        *,
        channel: TensorLike | None = None,
        snapshots: TensorLike | None = None,
        generator: torch.Generator | None = None,
        **start: Any,
    ) -> Design:
        """``start`` holds the keywords of a cold start, as for every stage."""
        observed: dict[str, Any] = dict(channel=channel, snapshots=snapshots, generator=generator)
        return super().forward(csi, design, **observed | start)

    def _step(
        self,
        csi: CSI,
        design: Design,
        channel: TensorLike | None = None,
        snapshots: TensorLike | None = None,
        generator: torch.Generator | None = None,
    ) -> Design:
        state = state_of(design)
        if not state.final:
            return design
        if snapshots is None:
            csi = csi.whitened() if channel is None else true_channel(csi, channel)
            source = self.seed if generator is None else generator
            snapshots = simulated(csi, design, self.snapshots, source)
        snapshots = measured(snapshots, design)

        # A user with fewer streams tracks a smaller subspace.
        start = linalg.orthonormalize(design.combiner) * state.served[..., None, :]
        steps = self.step_offset.schedule(state, self.step, snapshots.shape[-2])
        basis = fdpm(snapshots, start, steps, form=self.form, backtracking=self.backtracking)
        return design.replace(combiner=linalg.orthonormalize(basis))
