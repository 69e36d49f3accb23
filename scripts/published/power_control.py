"""Power control between 20 single-antenna links, in the setting of Shen, Zhang, Song and Letaief.

"Graph Neural Networks for Wireless Communications: From Theory to Practice", 2022. As in their
code, the power gains are the roots of unit exponentials, the noise is 0.1 W, and each link has 1 W.
On their own 1,000 networks, the reference below has 4.65 and their graph network up to 4.62.

    python scripts/published/power_control.py
"""

import torch
from torch import Tensor

from torchia import CSI, Pipeline, metrics
from torchia.baselines import WMMSE

NETWORKS, LINKS, NOISE = 1000, 20, 0.1
STARTS, ITERATIONS = 100, 100


def sum_rate(gain: Tensor, power: Tensor) -> Tensor:
    """In bit/s/Hz, for ``gain`` [n, receiver, transmitter] and ``power`` [n, link, start]."""
    own = gain.diagonal(dim1=1, dim2=2)
    interference = (gain - own.diag_embed()) @ power
    return (1 + own[..., None] * power / (interference + NOISE)).log2().sum(1)


def fractional_programming(gain: Tensor, power: Tensor) -> Tensor:
    """The closed-form iteration, from each of the given powers."""
    own = gain.diagonal(dim1=1, dim2=2)
    cross, own = gain - own.diag_embed(), own[..., None]
    for _ in range(ITERATIONS):
        signal, disturbance = own * power, cross @ power + NOISE
        auxiliary = signal / disturbance / (signal + disturbance)  # The y² of its transform.
        wanted = auxiliary * (1 + signal / disturbance) * own
        power = (wanted / (gain.mT @ auxiliary) ** 2).clamp(1e-20, 1)  # Denormals are slow.
    return power


@torch.no_grad()
def main(networks: int = NETWORKS) -> None:
    generator = torch.Generator().manual_seed(0)
    gain = torch.empty(networks, LINKS, LINKS).exponential_(generator=generator).sqrt()
    starts = torch.rand(networks, LINKS, STARTS, generator=generator)
    best = torch.cat(
        [
            sum_rate(part, fractional_programming(part, power)).amax(-1)
            for part, power in zip(gain.split(50), starts.split(50), strict=True)
        ]
    )
    csi, rates = CSI.from_gains(gain, NOISE), {f"fractional programming, {STARTS} starts": best}
    for name, method in {
        f"WMMSE, {ITERATIONS} iterations": WMMSE(1.0, ITERATIONS, objective="rate"),
        "priced, 7 rounds": Pipeline.priced(1.0, objective="rate"),
        "pretrained, 7 rounds": Pipeline.pretrained(1.0, objective="rate"),
    }.items():
        rates[name] = metrics.rate(csi.h, method(csi).precoder, NOISE).sum((-2, -1))

    print("| method | sum rate, bit/s/Hz | share of the first, with its paired 95% interval |")
    print("| --- | --- | --- |")
    for name, rate in rates.items():
        share = rate.mean() / best.mean()
        interval = 1.96 * (rate - share * best).std() / networks**0.5 / best.mean()
        print(f"| {name} | {rate.mean():.3f} | {share:.4f} ± {interval:.4f} |")


if __name__ == "__main__":
    main()
