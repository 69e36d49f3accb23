"""Records and presets in a user's own loader, LightningModule and DistributedDataParallel."""

import lightning
import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from torchia import CSI, Pipeline, metrics
from torchia.baselines import WMMSE
from torchia.channels import Draw, Rayleigh

DRAW = Rayleigh(cells=2, users=2, transmit_antennas=4).draw(4, seed=0)


def examples(design):
    return [(Draw(DRAW.channel[n], DRAW.csi[n]), design[n]) for n in range(4)]


def test_default_collation_rebuilds_the_batch():
    method = Pipeline.paper(rounds=1)
    design = method(DRAW.csi)
    draw, warm = next(iter(DataLoader(examples(design), batch_size=4)))
    assert isinstance(draw, Draw) and isinstance(draw.csi, CSI)
    assert torch.equal(draw.channel, DRAW.channel)
    assert torch.equal(method(draw.csi, warm).precoder, method(DRAW.csi, design).precoder)


def test_records_pass_through_torch_save(tmp_path):
    method = Pipeline.paper(rounds=1)
    design = method(DRAW.csi)
    torch.save({"draw": DRAW, "design": design}, tmp_path / "records.pt")
    found = torch.load(tmp_path / "records.pt", weights_only=True)
    assert torch.equal(found["draw"].channel, DRAW.channel)
    again = method(found["draw"].csi, found["design"])
    assert torch.equal(again.precoder, method(DRAW.csi, design).precoder)


class Mine(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.pipeline, self.seen = Pipeline.priced(rounds=2, learn=True), set()

    def training_step(self, batch, index):
        (channel, csi), previous = batch
        design = self.pipeline(csi, previous)
        self.seen |= {csi.h.dtype, design.precoder.dtype}
        return -metrics.energy_efficiency(channel, design.precoder, csi.noise_power).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


@pytest.mark.parametrize(
    ("precision", "dtype"), [("32-true", torch.complex64), ("64-true", torch.complex128)]
)
def test_a_lightning_module_of_ones_own_takes_records(precision, dtype):
    module = Mine()
    loader = DataLoader(examples(Pipeline.priced(rounds=1)(DRAW.csi)), batch_size=2)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=1, precision=precision, barebones=True
    )
    trainer.fit(module, loader)
    assert module.seen == {dtype} and trainer.global_step == 2
    assert all(p.isfinite().all() for p in module.parameters())
    assert any(p.any() for p in module.pipeline.power.parameters())


@pytest.fixture(scope="module")
def process_group():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


LEARNED = {
    "paper": lambda: Pipeline.paper(rounds=2, learn=True),
    "paper_rate": lambda: Pipeline.paper(rounds=2, objective="rate", learn=True, tied=True),
    "priced": lambda: Pipeline.priced(rounds=2, learn=True, hidden=2),
    "priced_once": lambda: Pipeline.priced(rounds=1, objective="pf", learn=True),
    "priced_outer": lambda: Pipeline.priced(rounds=2, outer_dim=2, learn=True),
    "priced_idle_outer": lambda: Pipeline.priced(rounds=2, outer_dim=4, learn=True),
    "pretrained": lambda: Pipeline.pretrained(rounds=3),
    "pretrained_paper": lambda: Pipeline.pretrained(preset="paper"),
    "wmmse": lambda: WMMSE(rounds=2, learn=True),
}


@pytest.mark.parametrize("name", LEARNED)
def test_plain_ddp_takes_a_second_step(name, process_group):
    method = DistributedDataParallel(LEARNED[name]())
    for _ in range(2):
        method.zero_grad()
        metrics.rate(DRAW.channel, method(DRAW.csi).precoder).mean().backward()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in method.parameters())
