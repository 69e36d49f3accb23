"""What a stream carries with a real modulation and code."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchia import checks


@dataclass(frozen=True)
class RateModel:
    """What a real stream carries: min(log₂(1 + s/Γ), cap), with s its SINR after an MMSE combiner.

    A user's rate is then the sum over its streams. With no gap and no cap it stays Shannon's
    log-det rate. 5G's 256-QAM table has 3.7 dB and 7.15, and its 64-QAM table 3.2 dB and 5.48.

    Attributes:
        gap_db: Γ, how far the modulation and the code stay from capacity.
        max_stream_rate: The cap, in bit/s/Hz: what the highest modulation and code rate carry.

    Example:
        >>> import torch
        >>> RateModel(gap_db=10.0, max_stream_rate=4.0)(torch.tensor([10.0, 1000.0]))
        tensor([1., 4.])
    """

    gap_db: float = 0.0
    max_stream_rate: float | None = None

    def __post_init__(self) -> None:
        for name in ("gap_db", "max_stream_rate"):
            number = checks.as_plain(getattr(self, name), name)
            if not isinstance(number, int | float) and (name, number) != ("max_stream_rate", None):
                raise TypeError(f"{name} must be one number, not {number!r}")
            object.__setattr__(self, name, number)
        if not 0 <= self.gap_db <= 100:
            raise ValueError(f"gap_db must not be negative or above 100, but is {self.gap_db}")
        if self.max_stream_rate == math.inf:
            object.__setattr__(self, "max_stream_rate", None)
        if self.max_stream_rate is not None:
            checks.require_positive(self.max_stream_rate, "max_stream_rate")

    def __call__(self, sinr: Tensor) -> Tensor:
        """The bit/s/Hz of streams with these SINRs, which are ratios and not in dB."""
        bits = (sinr * 10 ** (-self.gap_db / 10)).log1p() / math.log(2)
        return bits if self.max_stream_rate is None else bits.clamp(max=self.max_stream_rate)


def is_shannon(model: RateModel | None) -> bool:
    if not isinstance(model, RateModel | None):
        raise TypeError(f"rate_model must be a torchia.problem.RateModel, not {model!r}")
    return model is None or (model.gap_db == 0 and model.max_stream_rate is None)
