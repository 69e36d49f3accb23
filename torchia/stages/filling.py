"""One step of the allocator: bound the powers, water-fill, and damp."""

import torch
from torch import Tensor

from torchia.network.csi import CSI
from torchia.network.records import Design, with_state
from torchia.problem import saturation
from torchia.stages import bounds
from torchia.stages.cells import Cells
from torchia.steps.powers import PowerStep


def fill(
    cells: Cells, design: Design, gain: Tensor, sure_gain: Tensor, terms: PowerStep, *, linear: bool
) -> tuple[Design, Tensor]:
    """Move part of the way to P = max(p, w/(c + ν) − z/g). Also returns ν, ``[..., B]``.

    ``gain`` is g/z, and a minimum rate counts on ``sure_gain``. The objective is ``linear`` in the
    rates, or else w depends on them.
    """
    state, own_gain = cells.state, gain
    design, floor = bounds.floors(cells, design, gain, sure_gain, terms)
    gain = cells.group_gain(gain, design.power)
    cost, worth = cells.shared(terms.cost), cells.shared(floor.worth)
    ceiling = bounds.ceiling_at_cap(cells, design, own_gain, gain, cost, worth)
    if not linear:
        gain, worth = _more_curved(cells.csi, gain, worth, design.power)

    filled, nu = cells.water_fill(gain, cost, worth, floor.power, ceiling)
    nu = nu if floor.nu is None else floor.nu

    power = torch.lerp(filled, design.power, terms.damping)
    if ceiling is not None:
        power = torch.minimum(power, torch.maximum(ceiling, filled))
        nu = saturation.least_price(cells.csi, design, nu)
        design = saturation.updated(
            design, own_gain, terms.cost + nu[..., None, None] * cells.usage
        )
    if state.min_rate is not None or state.antenna_cost is not None or cells.curve.cap:
        design = with_state(design, budget_price=nu)
    design = design.replace(power=power)
    # Old powers may overshoot too, on beams whose usage has changed.
    overshoots = terms.may_overshoot or state.antenna_cost is not None
    return cells.fit(design) if overshoots else design, nu


def _more_curved(csi: CSI, gain: Tensor, worth: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """A gain and a worth with the same slope at ``power``, and more curvature for a weak user.

    Its worth grows as its rate falls, so a step that took the worth as fixed would overshoot.
    """
    sinr = csi.band_max((gain * power).amax(-1, keepdim=True)) + 1e-3
    share = sinr / (1 + sinr)
    return gain / share, worth * (gain * power + share) / (gain * power + 1)
