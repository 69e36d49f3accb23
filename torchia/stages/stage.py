"""What lets a stage be called alone, like any layer."""

from typing import Any

from torch import Tensor

from torchia import checks
from torchia.capabilities import Capable
from torchia.checks import TensorLike
from torchia.metrics import dbm_to_watts
from torchia.network import links
from torchia.network.csi import CSI, require_csi
from torchia.network.records import Design, with_state
from torchia.problem import SumRate
from torchia.problem.problem import Problem
from torchia.runtime.precision import full_precision, with_exact_backward
from torchia.stages import starts

DEFAULT_MAX_POWER = dbm_to_watts(42.0)


class Stage(Capable):
    """One part of a round. A subclass has its equations in ``_step``."""

    def forward(
        self,
        csi: CSI,
        design: Design | None = None,
        *,
        precoder: TensorLike | None = None,
        max_power: TensorLike | None = None,
        streams: TensorLike | None = None,
        weights: TensorLike | None = None,
        **observed: Any,
    ) -> Design:
        """Run the stage once, on ``design`` or else on a cold start.

        Args:
            csi: The estimate.
            design: What an earlier stage or method returned. It holds the three settings below.
            precoder: Start from your own precoder ``[..., B, K, M, d]``, not from matched beams.
            max_power: Each station's budget in watts, by default 15.8.
            streams: d, by default 1.
            weights: The weight of each user's rate.
        """
        require_csi(csi)
        if isinstance(design, Tensor):
            raise TypeError("design must be a torchia.Design: pass a tensor as precoder=")
        given = dict(precoder=precoder, max_power=max_power, streams=streams, weights=weights)
        named = [name for name, value in given.items() if value is not None]
        if design is not None and design.state is not None:
            if named:
                raise ValueError(f"{named[0]} is for a cold start, but the design holds its own")
            return self._step(csi, design, **observed)
        with full_precision(csi.h.device):
            begun = first_design(csi.whitened(), design, **given)
            if design is None and precoder is None:
                begun = self.start(csi.whitened(), begun)
            result = links.without_caches(self._step(csi, begun, **observed))
        return with_exact_backward(result, (csi, design, given))

    def start(self, csi: CSI, design: Design) -> Design:
        """Change a cold start, before the first round."""
        return design

    def _step(self, csi: CSI, design: Design) -> Design:
        raise NotImplementedError


def first_design(
    csi: CSI,
    design: Design | None = None,
    *,
    precoder: TensorLike | None = None,
    max_power: TensorLike | None = None,
    streams: TensorLike | None = None,
    weights: TensorLike | None = None,
) -> Design:
    """A design with a state, for a whitened CSI: the caller's own beams, or else a cold start."""
    if design is not None and precoder is not None:
        raise ValueError("pass either a design or a precoder to start from, not both")
    own = None if design is None else design.precoder
    own = own if precoder is None else checks.as_complex(precoder, "precoder").to(csi.h)
    count = checks.as_plain(streams, "streams")
    count = count if count is not None else 1 if own is None else own.shape[-1]
    problem = Problem(SumRate(), DEFAULT_MAX_POWER, count)
    problem.validate()
    state = problem.state(csi, max_power, weights)
    if own is None:
        return with_cold_prices(starts.cold(csi, state))
    needed = (*state.served.shape[:-1], csi.h.shape[-1], state.served.shape[-1])
    if own.shape != needed:
        raise ValueError(
            f"precoder must have shape [..., B, K, M, d] = {list(needed)}, not {list(own.shape)}"
        )
    if design is not None:
        return design.to(csi.h.device, csi.h.dtype).replace(state=state)
    design = Design(None, own, own.real, own, state=state).with_precoder(own)
    return design.replace(combiner=links.mmse_combiner(csi, design))


def with_cold_prices(design: Design) -> Design:
    """Before any SINR is known, each stream's price is its user's weight."""
    assert design.state is not None
    price = design.state.weight[..., None] * design.state.served
    return with_state(design, price=price, mmse_combiner=design.combiner)
