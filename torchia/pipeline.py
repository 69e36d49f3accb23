"""The four stages in a loop, and the two ways to set them up."""

import inspect
from typing import Any, Literal

import torch  # noqa: F401  The examples use it.
from torch import nn

from torchia import weights as stored
from torchia.checks import TensorLike
from torchia.methods.method import DEFAULT_MAX_POWER, Method, Objective
from torchia.metrics import PowerModel
from torchia.network.records import CSI, Design, state_of, with_state
from torchia.stages.inner import SLNRBeamformer
from torchia.stages.outer import GrassmannTracker
from torchia.stages.power import EEPowerAllocator
from torchia.stages.receiver import FDPMReceiver, MMSEReceiver

STAGE_NAMES = ("outer", "inner", "power", "receiver")


class Pipeline(Method):
    """Runs outer, inner, power and receiver in turn, for a fixed count of rounds.

    A stage is any module ``stage(csi, design) -> Design``, or ``None`` to skip it. It sees the
    channel in units of the noise. Its ``start(csi, design)``, if it has one, runs on a cold start.
    The receiver also gets those of the caller's ``channel``, ``snapshots`` and ``generator`` that
    it takes.

    Args:
        outer: Sets ``Design.outer``.
        inner: Sets ``Design.inner``.
        power: Sets ``Design.power``.
        receiver: Sets ``Design.combiner``.
        rounds: How often the four run.
        max_power: P_T, each station's budget in watts: one number, or one for each cell ``[B]``.
        streams: d, for all users, or for each ``[B, K]``, zero included.
        weights: The weight of each user's rate, ``[B, K]``.

    Example:
        >>> generator = torch.Generator().manual_seed(0)
        >>> h = torch.randn(16, 3, 4, 3, 2, 8, dtype=torch.complex64, generator=generator)
        >>> pipeline = Pipeline(inner=SLNRBeamformer("max"), power=EEPowerAllocator(), rounds=3)
        >>> pipeline(CSI(h, error_variance=0.05)).precoder.shape
        torch.Size([16, 3, 4, 8, 1])
    """

    def __init__(
        self,
        outer: nn.Module | None = None,
        inner: nn.Module | None = None,
        power: nn.Module | None = None,
        receiver: nn.Module | None = None,
        rounds: int = 7,
        *,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        streams: TensorLike = 1,
        weights: TensorLike = 1.0,
    ) -> None:
        super().__init__(max_power, rounds, streams=streams, weights=weights)
        self.outer, self.inner, self.power, self.receiver = outer, inner, power, receiver

    @classmethod
    def paper(
        cls,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 7,
        *,
        streams: TensorLike = 1,
        outer_dim: int | None = None,
        objective: Objective = "ee",
        weights: TensorLike = 1.0,
        power_model: PowerModel | None = None,
        receiver: nn.Module | None = None,
        target_db: float = -10.0,
        gate: float | None = 0.08,
        adaptive_gate: bool = False,
        implicit: bool = False,
        learn: bool = False,
        tied: bool = False,
    ) -> "Pipeline":
        """The paper's method: least leakage, an SLNR target, a game for power, and FDPM.

        ``outer_dim`` is min(Kd, M) unless given. With ``learn`` each round has its own learned
        steps, or all share them if ``tied``. The other arguments are those of the stages.

        Example:
            >>> Pipeline.paper(max_power=15.8)(CSI(torch.ones(3, 4, 3, 2, 8))).outer.shape
            torch.Size([3, 8, 4])
        """
        steps: dict[str, Any] = {"learn": learn, "rounds": 1 if tied else rounds}
        return cls(
            GrassmannTracker(
                outer_dim, gate=gate, adaptive_gate=adaptive_gate, implicit=implicit, **steps
            ),
            SLNRBeamformer("target", target_db=target_db, **steps),
            EEPowerAllocator(
                objective, cooperative=False, steps=3, power_model=power_model, **steps
            ),
            FDPMReceiver(learn=learn) if receiver is None else receiver,
            rounds,
            max_power=max_power,
            streams=streams,
            weights=weights,
        )

    @classmethod
    def priced(
        cls,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 7,
        *,
        streams: TensorLike = 1,
        outer_dim: int | None = None,
        objective: Objective = "ee",
        weights: TensorLike = 1.0,
        power_model: PowerModel | None = None,
        receiver: nn.Module | None = None,
        learn: bool = False,
        tied: bool = False,
        hidden: int = 0,
    ) -> "Pipeline":
        """The same stages with leakage weighted by its price, which nears WMMSE in a few rounds.

        There is an outer stage only if ``outer_dim`` is given and below M. With ``learn`` each
        round has its own learned steps, or all share them if ``tied``. The other arguments are
        those of the stages.

        Example:
            >>> pipeline = Pipeline.priced(max_power=15.8, rounds=3)
            >>> pipeline(CSI(torch.ones(3, 4, 3, 2, 8))).power.shape
            torch.Size([3, 4, 1])
        """
        steps: dict[str, Any] = {"learn": learn, "rounds": 1 if tied else rounds}
        outer = GrassmannTracker(outer_dim, steps=2, priced=True, **steps)
        if receiver is None:
            receiver = MMSEReceiver(learn=learn and rounds > 1, rounds=steps["rounds"])
        return cls(
            None if outer_dim is None else outer,
            SLNRBeamformer("priced", hidden=hidden, **steps),
            EEPowerAllocator(objective, power_model=power_model, hidden=hidden, **steps),
            receiver,
            rounds,
            max_power=max_power,
            streams=streams,
            weights=weights,
        )

    @staticmethod
    def pretrained(
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 7,
        *,
        streams: TensorLike = 1,
        outer_dim: int | None = None,
        objective: Objective = "ee",
        preset: Literal["priced", "paper"] = "priced",
    ) -> "Pipeline":
        """A preset with shipped weights, which run at any sizes and powers.

        The priced preset has them for 3 and 7 rounds and both objectives, with and without an outer
        stage. The paper's has them for 7 rounds and energy efficiency.

        Example:
            >>> pipeline = Pipeline.pretrained(max_power=15.8, rounds=3)
            >>> pipeline(CSI(torch.ones(2, 5, 2, 1, 16))).power.shape
            torch.Size([2, 5, 1])
        """
        from torchia.files.pipelines import load  # The files layer builds on this one.

        path = stored.shipped(preset, rounds, objective, has_outer=outer_dim is not None)
        return load(path, max_power=max_power, streams=streams, outer_dim=outer_dim)

    def _start(self, csi: CSI, design: Design, *, warm: bool) -> Design:
        if warm:
            return design.with_outer(None) if self.outer is None else design
        state = state_of(design)
        price = state.weight[..., None] * state.served
        design = with_state(design, price=price, mmse_combiner=design.combiner)
        for stage in (self.outer, self.inner, self.power, self.receiver):
            start = getattr(stage, "start", None)
            if start is not None:
                design = start(csi, design)
        return design

    def _round(self, csi: CSI, design: Design, observed: dict[str, Any]) -> Design:
        for stage in (self.outer, self.inner, self.power):
            design = _run(stage, csi, design)
        # The beams have moved. The receiver, or whoever next needs them, computes new prices.
        return _run(self.receiver, csi, with_state(design, price=None), **observed)


def _run(stage: nn.Module | None, csi: CSI, design: Design, **observed: Any) -> Design:
    if stage is None:
        return design
    if observed and (taken := inspect.getfullargspec(stage.forward)).varkw is None:
        observed = {k: v for k, v in observed.items() if k in (*taken.args, *taken.kwonlyargs)}
    result = stage(csi, design, **observed)
    if not isinstance(result, Design):
        raise TypeError(f"{type(stage).__name__} must return a Design, not {type(result).__name__}")
    return result.replace(state=design.state) if result.state is None else result
