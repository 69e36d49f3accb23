"""Train a small graph network for power control, and sweep it against WMMSE.

The class is an ordinary module, so `torchia train --model.method graph_network.GraphNetwork` trains
it too.
"""

import lightning
import torch
from torch import Tensor, nn

import torchia
from torchia.channels import Hexagonal
from torchia.experiments import Contender, Sweep, read_results, run_sweep
from torchia.experiments.tables import as_text
from torchia.training import ChannelData, PipelineModule, Task


class GraphNetwork(nn.Module):
    """Sets the power of single-antenna links, which exchange messages over their interference."""

    def __init__(self, max_power: float = 1.0, width: int = 16, layers: int = 2) -> None:
        super().__init__()
        self.max_power, self.width, self.layers = max_power, width, layers
        self.embed = nn.Linear(1, width)
        self.messages = nn.ModuleList(_perceptron(width + 3, width) for _ in range(layers))
        self.updates = nn.ModuleList(_perceptron(2 * width, width) for _ in range(layers))
        self.share = nn.Linear(width, 1)

    def forward(self, csi: torchia.CSI, *, max_power: Tensor | None = None) -> torchia.Design:
        links = csi.h.shape[-3]
        budget = torch.as_tensor(self.max_power if max_power is None else max_power)
        budget = budget.to(csi.noise_power).expand(*csi.batch_shape, links)
        snr = csi.whitened().h.abs().square().flatten(-4) * budget[..., None, :]
        level = snr.log1p() / 4  # [..., receiver, transmitter]
        own = level.diagonal(dim1=-2, dim2=-1)[..., None]
        edges = torch.stack([level, level.mT, own.expand_as(level)], -1)
        others = 1 - torch.eye(links, device=level.device)[..., None]

        node = self.embed(own)
        for message, update in zip(self.messages, self.updates, strict=True):
            senders = node[..., None, :, :].expand(*level.shape, -1)
            heard = (others * message(torch.cat([senders, edges], -1))).amax(-2)
            node = node + update(torch.cat([node, heard], -1))
        power = (budget[..., None] * self.share(node).sigmoid())[..., None]
        unit = torch.ones_like(power, dtype=csi.h.dtype)[..., None]
        return torchia.Design(None, inner=unit, power=power, combiner=unit)


def _perceptron(inputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU())


def main() -> None:
    torch.manual_seed(0)
    scenario = Hexagonal(
        cells=7, users=1, receive_antennas=1, transmit_antennas=1, error=0.0, edge_snr_db=20
    )
    module = PipelineModule(
        method=GraphNetwork(),
        objective="rate",
        learning_rate=0.01,
        decay_steps=300,
        reference_rounds=50,
    )
    data = ChannelData([Task(scenario, max_power_dbm=(26, 46))], steps_per_epoch=300)
    trainer = lightning.Trainer(
        max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False
    )
    trainer.fit(module, data)
    torchia.save(module.pipeline, "runs/graph_network.safetensors")

    stored = {"weights": "runs/graph_network.safetensors"}
    methods: list[str | Contender] = [
        Contender("mrt", "full power"),
        Contender(f"{__name__}.GraphNetwork", "graph network", stored),
        Contender("wmmse", "WMMSE", {"rounds": 100, "objective": "rate"}),
    ]
    sweep = Sweep(
        name="graph_network",
        scenario=scenario,
        methods=methods,
        values=[30, 42],
        metrics=["rate"],
    )
    print(as_text(read_results(run_sweep(sweep) / "results.csv")))


if __name__ == "__main__":
    main()
