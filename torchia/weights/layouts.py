"""Lets a bare ``state_dict`` pass between the priced preset's two layouts of learned values.

`Pipeline.pretrained` has graph networks. With weights of format version 1 it had the scalars of
``priced(learn=True)``, and programs rely on either loading the other's ``state_dict``.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchia.stages.inner import SLNRBeamformer
from torchia.stages.outer import GrassmannTracker
from torchia.stages.power import EEPowerAllocator
from torchia.stages.receiver import MMSEReceiver


def adopt(pipeline: Any, tensors: Mapping[str, Tensor]) -> None:
    """Give a learned priced pipeline the stages that ``tensors`` were saved from."""
    inner = pipeline.inner
    if type(inner) is not SLNRBeamformer or type(pipeline.power) is not EEPowerAllocator:
        return
    if not (inner.learn and inner.form == "priced"):
        return
    like = next(inner.parameters())
    if inner.neighbours and "inner.price_offset.raw" in tensors:
        _take_scalars(pipeline, tensors)
    elif inner.neighbours or not _take_shipped_graphs(pipeline, tensors):
        return
    pipeline.to(like.device, like.dtype).train(pipeline.training)


def _take_scalars(pipeline: Any, tensors: Mapping[str, Tensor]) -> None:
    """The round that those values were trained for, with none of the preset's further options."""
    steps: dict[str, Any] = {"learn": True, "rounds": len(tensors["inner.price_offset.raw"])}
    bias = tensors.get("inner.network.bias")
    networks: dict[str, Any] = steps | {"hidden": 0 if bias is None else bias.shape[-1]}
    pipeline.inner = SLNRBeamformer("priced", **networks)
    pipeline.power = EEPowerAllocator(
        pipeline.objective, power_model=pipeline.power_model, **networks
    )
    if "receiver.momentum.raw" in tensors:
        pipeline.receiver = MMSEReceiver(**steps)
    if "outer.step_offset.raw" in tensors and type(pipeline.outer) is GrassmannTracker:
        kind = {name: getattr(pipeline.outer, name) for name in ("analog", "statistical")}
        pipeline.outer = GrassmannTracker(pipeline.outer.dim, steps=2, priced=True, **kind, **steps)
    pipeline.keep_best = pipeline.readmit = pipeline.guard = False
    pipeline.gradient_limit = None


def _take_shipped_graphs(pipeline: Any, tensors: Mapping[str, Tensor]) -> bool:
    if not any(name.startswith("inner.graph.") for name in tensors):
        return False
    outer = pipeline.outer if type(pipeline.outer) is GrassmannTracker else None
    kind = {name: getattr(outer, name, False) for name in ("analog", "statistical")}
    shipped = pipeline.pretrained(
        outer_dim=None if outer is None else outer.dim,
        objective=pipeline.objective,
        power_model=pipeline.power_model,
        **kind,
    )
    shapes = {name: tensor.shape for name, tensor in shipped.state_dict().items()}
    if shapes != {name: tensor.shape for name, tensor in tensors.items()}:
        return False
    names = ["inner", "power", "guard", "gradient_limit"]
    names += ["outer"] * (outer is not None) + ["receiver"] * (
        type(pipeline.receiver) is MMSEReceiver
    )
    for name in names:
        setattr(pipeline, name, getattr(shipped, name))
    return True
