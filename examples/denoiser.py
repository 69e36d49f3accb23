"""Train a neural channel denoiser end to end, through the pipeline, for energy efficiency."""

import torch
from torch import Tensor, nn

import torchia
from torchia.channels import Draw, Rayleigh


class Denoiser(nn.Module):
    """Shrinks each angle of a link by its neighbours' power, since rays leave in a narrow fan."""

    def __init__(self) -> None:
        super().__init__()
        self.mask = nn.Sequential(
            nn.Conv1d(1, 8, 3, padding=1, padding_mode="circular"),
            nn.ReLU(),
            nn.Conv1d(8, 1, 3, padding=1, padding_mode="circular"),
            nn.Sigmoid(),
        )
        self.log_doubt = nn.Parameter(torch.zeros(()))

    def forward(self, csi: torchia.CSI) -> torchia.CSI:
        antennas = csi.h.shape[-1]
        angles = torch.fft.fft(csi.h, 2 * antennas, norm="ortho")
        power = angles.abs().square().mean(-2, keepdim=True).log1p()
        mask = self.mask(power.flatten(0, -3)).view(power.shape)
        h = torch.fft.ifft(2 * mask * angles, norm="ortho")[..., :antennas]
        return csi.replace(h=h, error_variance=csi.error_variance * self.log_doubt.exp())


def efficiency(draw: Draw, estimate: torchia.CSI) -> Tensor:
    return torchia.metrics.energy_efficiency(draw.channel, pipeline(estimate).precoder).mean()


torch.manual_seed(0)
scenario = Rayleigh(transmit_antennas=16, error=0.5, angular_spread_deg=5)
pipeline, denoiser = torchia.Pipeline.priced(rounds=2), Denoiser()
optimizer = torch.optim.Adam(denoiser.parameters(), lr=0.03)

for step in range(1, 81):
    draw = scenario.draw(16, seed=step)
    optimizer.zero_grad()
    loss = -efficiency(draw, denoiser(draw.csi))
    loss.backward()
    optimizer.step()

with torch.no_grad():
    unseen = scenario.draw(256, seed=0)
    raw, denoised = efficiency(unseen, unseen.csi), efficiency(unseen, denoiser(unseen.csi))
print(f"raw estimate: {raw:.4f} bit/J/Hz")
print(f"denoised:     {denoised:.4f} bit/J/Hz")
