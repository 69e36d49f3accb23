"""What a researcher's own method or stage gets from the base."""

import lightning
import torch
from helpers import gaussian

import torchia
from torchia import CSI, Pipeline, links, metrics
from torchia.channels import Rayleigh
from torchia.problem import AntennaLimit
from torchia.training import ChannelData, PipelineModule, Task


@torchia.pure
class Tilted(torchia.Method):
    """Matched beams, with a learned exponent on each user's gain."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.exponent = torch.nn.Parameter(torch.zeros(()))

    def step(self, csi, design):
        beams = links.own_links(csi.h).mH
        gain = (beams * beams.conj()).real.sum(-2, keepdim=True)
        return design.with_precoder(10 * beams * (self.exponent * gain.log()).exp())


def test_a_method_of_ones_own_fuses_and_trains(tmp_path):
    scenario = Rayleigh(cells=1, users=3, receive_antennas=1, transmit_antennas=4)
    csi, method = scenario.draw(16, seed=0).csi, Tilted(objective="rate")
    torch.testing.assert_close(method(csi).power, torchia.baselines.MRT()(csi).power)
    torch.testing.assert_close(torchia.fuse(method)(csi).precoder, method(csi).precoder)
    trainer = lightning.Trainer(max_steps=2, default_root_dir=tmp_path, enable_progress_bar=False)
    data = ChannelData([Task(scenario, batch_size=8)], validation_size=4)
    trainer.fit(PipelineModule(method=method, reference_rounds=2), data)
    assert torchia.load(trainer.checkpoint_callback.best_model_path, into=Tilted()).exponent != 0


def test_it_gets_history_limits_and_combiners():
    csi = CSI(gaussian(4, 2, 2, 2, 1, 4))
    history = Tilted(rounds=3, limits=AntennaLimit(0.5)).history(csi)
    assert len(history) == 3
    assert abs(metrics.antenna_power(history[-1].precoder).max() - 0.5) < 1e-9


def test_a_stage_keeps_its_own_state_and_says_what_outlives_a_slot():
    class Lasting(torchia.Memory):
        outlives_slot = True
        count: torch.Tensor

    class Passing(torchia.Memory):
        count: torch.Tensor

    class Counter(torch.nn.Module):
        def forward(self, csi, design):
            for kind in (Lasting, Passing):
                known = design.recall(kind) or kind(torch.zeros(csi.batch_shape))
                design = design.remember(kind(known.count + 1))
            return design

    csi, pipeline = CSI(gaussian(2, 1, 1, 1, 1, 2)), Pipeline(power=Counter(), rounds=3)
    design = pipeline(csi, pipeline(csi))[0]
    assert (design.recall(Lasting).count, design.recall(Passing).count) == (6, 3)
