"""What the 5G codebooks share, and Type I (3GPP TS 38.214, section 5.2.2.2.1)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.estimation.reports import Report, as_vectors, straight_through, unit

LAYOUTS = (
    *((2, 1), (2, 2), (4, 1), (3, 2), (6, 1), (4, 2), (8, 1)),
    *((4, 3), (6, 2), (12, 1), (4, 4), (8, 2), (16, 1)),
)
"""(N₁, N₂), from table 5.2.2.2.1-2."""
SEARCHED_AT_ONCE = 2**20
"""How many products of a direction and a beam Type I holds at a time."""


class Codebook(nn.Module):
    """What both codebooks share: the grid of beams, the checks and the gradient."""

    def __init__(self, ports: Sequence[int], layouts: Sequence[tuple[int, int]]) -> None:
        super().__init__()
        if not isinstance(ports, Sequence) or tuple(ports) not in layouts:
            known = ", ".join(map(str, layouts))
            raise ValueError(f"ports must be (N1, N2), one of {known}, but is {ports!r}")
        self.ports = (int(ports[0]), int(ports[1]))
        self.oversampling = tuple(4 if size > 1 else 1 for size in self.ports)

    def forward(self, vectors: TensorLike) -> Report:
        """Quantise ``[..., F, M, layers]``. The codewords have columns of unit length."""
        vectors = as_vectors(vectors)
        subbands, size, layers = vectors.shape[-3:]
        if size != 2 * math.prod(self.ports):
            raise ValueError(
                f"ports={self.ports} with two polarisations are {2 * math.prod(self.ports)} "
                f"antennas, but vectors [..., F, M, layers] has M = {size}"
            )
        self.most_bits(subbands, layers)  # It refuses sizes that the codebook lacks.
        directions = unit(vectors)
        codewords, bits, indices = self._quantise(directions.detach())
        return Report(straight_through(directions, codewords), bits, indices)

    def most_bits(self, subbands: int, layers: int = 1) -> int:
        """The length of the longest report."""
        checks.require_count(subbands, "subbands")
        if layers not in (1, 2):
            raise ValueError(f"{type(self).__name__} reports 1 or 2 layers, not {layers}")
        return self._most_bits(subbands, layers)

    def extra_repr(self) -> str:
        return f"ports={self.ports}"

    def _most_bits(self, subbands: int, layers: int) -> int:
        raise NotImplementedError

    def _quantise(self, directions: Tensor) -> Report:
        raise NotImplementedError

    def _beams(self, like: Tensor) -> Tensor:
        """Every beam at unit length, ``[O₁N₁, O₂N₂, N₁N₂]``."""
        first, second = (
            dft_matrix(size * factor, like)[:, :size] / math.sqrt(size)
            for size, factor in zip(self.ports, self.oversampling, strict=True)
        )
        return torch.kron(first.contiguous(), second.contiguous()).unflatten(0, (len(first), -1))


class TypeI(Codebook):
    """5G's Type I codebook (single panel, mode 1): a coarse report of a few dozen bits.

    The user picks one beam v for the whole band. In each subband it picks a phase jⁿ between the
    two polarisations, so the codeword is [v; jⁿv]. A second layer is [v'; −jⁿv'], where v' is v or
    a neighbour of it. The search is exhaustive, and finds the codeword of the highest `sgcs`.

    The report's ``indices`` are ``i11`` and ``i12`` for the beam and ``i13`` for its neighbour,
    each ``[...]``, and the phases ``i2``, ``[..., F]``. The order of two layers changes no rate,
    and is not sent. So the columns stand in the order that fits the input better, and ``swapped``,
    ``[...]``, is 1 where that is not the standard's. Gradients pass straight through.

    Args:
        ports: (N₁, N₂), the antennas of one polarisation along each side of the array.

    Example:
        >>> report = TypeI(ports=(8, 2))(torch.ones(5, 13, 32, 1))
        >>> report.vectors.shape, report.bits.tolist()
        (torch.Size([5, 13, 32, 1]), [34, 34, 34, 34, 34])
    """

    def __init__(self, ports: Sequence[int]) -> None:
        super().__init__(ports, ((1, 1), *LAYOUTS))

    def _offsets(self, layers: int) -> list[tuple[int, int]]:
        """Where the last layer's beam may lie from the first's, from table 5.2.2.2.1-3."""
        first, second = self.ports
        if layers == 1 or first == 1:
            return [(0, 0)]
        if second == 1:
            return [(4 * step, 0) for step in range(2 if first == 2 else 4)]
        return [(0, 0), (4, 0), (0, 4), (4, 4) if first == second else (8, 0)]

    def _most_bits(self, subbands: int, layers: int) -> int:
        beam = sum(bits_for(n * o) for n, o in zip(self.ports, self.oversampling, strict=True))
        return beam + bits_for(len(self._offsets(layers))) + subbands * bits_for(4 // layers)

    def _quantise(self, directions: Tensor) -> Report:
        subbands, _, layers = directions.shape[-3:]
        grid = self._beams(directions)
        shifted = [grid.roll((-k1, -k2), (0, 1)) for k1, k2 in self._offsets(layers)]
        # The beam of each layer for each (i13, i11, i12), and its phase for each i2.
        beams = torch.stack([torch.cat([grid] * len(shifted)), torch.cat(shifted)][:layers])
        beams = beams.flatten(1, 2)
        phases = dft_matrix(4, directions)[1, : 4 // layers]
        phases = torch.stack([phases, -phases][:layers])

        halves = directions.reshape(-1, subbands, 2, beams.shape[-1], layers)
        at_once = max(1, SEARCHED_AT_ONCE // (subbands * beams.shape[1] * layers**2))
        # Results that were allocated between the searches would fragment their memory.
        found = halves.new_empty(len(halves), 1 + subbands, dtype=torch.long)
        for start in range(0, len(halves), at_once):
            found[start : start + at_once] = _search(halves[start : start + at_once], beams, phases)
        choice, i2 = found.view(*directions.shape[:-3], 1 + subbands).split([1, subbands], -1)
        swapped, choice = choice // beams.shape[1], choice % beams.shape[1]

        beam = beams.movedim(0, -1)[choice]
        lower = beam * phases.mT[i2][..., None, :]
        codewords = torch.cat([beam.expand_as(lower), lower], -2) / math.sqrt(2)
        codewords = torch.where(swapped[..., None, None] > 0, codewords.flip(-1), codewords)
        choice, (tall, wide) = choice[..., 0], grid.shape[:2]
        indices = {
            "i11": choice // wide % tall,
            "i12": choice % wide,
            "i13": choice // wide // tall,
        }
        bits = torch.full_like(choice, self._most_bits(subbands, layers))
        return Report(codewords, bits, indices | {"i2": i2, "swapped": swapped[..., 0]})


def _search(halves: Tensor, beams: Tensor, phases: Tensor) -> Tensor:
    """Type I's best order and beams, and then for these each subband's phase, ``[n, 1 + F]``."""
    orders = torch.stack([halves, halves.flip(-1)][: halves.shape[-1]])
    upper, lower = torch.einsum("lbn,o...fpnl->p...fobl", beams.conj(), orders).flatten(-3, -2)
    best, i2 = ((upper * lower.conj()) @ phases).real.max(-1)
    score = 2 * best + (linalg.abs2(upper) + linalg.abs2(lower)).sum(-1)
    choice = score.sum(-2).argmax(-1, keepdim=True)
    return torch.cat([choice, torch.take_along_dim(i2, choice[..., None], -1)[..., 0]], -1)


def dft_matrix(size: int, like: Tensor) -> Tensor:
    """exp(j2π·m·n / size)."""
    steps = torch.arange(size, device=like.device)
    angle = (steps[:, None] * steps % size).to(like.real.dtype) * (math.tau / size)
    return torch.polar(torch.ones_like(angle), angle)


def bits_for(count: int) -> int:
    """The bits that tell ``count`` things apart."""
    return (count - 1).bit_length()
