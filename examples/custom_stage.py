"""Swap in a stage of your own: any module that maps (csi, design) to a design."""

from torch import nn

import torchia


class FixedShare(nn.Module):
    """Radiates a fixed share of each cell's budget, equally over its streams."""

    def __init__(self, share: float) -> None:
        super().__init__()
        self.share = share

    def forward(self, csi: torchia.CSI, design: torchia.Design) -> torchia.Design:
        assert design.state is not None  # A pipeline always fills it.
        served = design.state.served
        each = self.share * design.state.budget / served.sum((-2, -1)).clamp(min=1)
        return design.replace(power=each[..., None, None] * served)


channel, csi = torchia.channels.Rayleigh().draw(128, seed=0)
allocators = {"a fifth of the budget": FixedShare(0.2), "built in": torchia.EEPowerAllocator()}
for name, allocator in allocators.items():
    pipeline = torchia.Pipeline(
        inner=torchia.SLNRBeamformer("priced"), power=allocator, receiver=torchia.MMSEReceiver()
    )
    efficiency = torchia.metrics.energy_efficiency(channel, pipeline(csi).precoder)
    print(f"{name}: {efficiency.mean():.4f} bit/J/Hz")
