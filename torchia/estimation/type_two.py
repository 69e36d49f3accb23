"""Enhanced Type II (3GPP TS 38.214, section 5.2.2.2.5), with the bit counts of TS 38.212."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.estimation.codebooks import LAYOUTS, Codebook, TypeI, bits_for, dft_matrix
from torchia.estimation.reports import Report, as_vectors, overlap

COMBINATIONS = {
    1: (2, 0.25, 0.25),
    2: (2, 0.25, 0.5),
    3: (4, 0.25, 0.25),
    4: (4, 0.25, 0.5),
    5: (4, 0.25, 0.75),
    6: (4, 0.5, 0.5),
    7: (6, 0.25, 0.5),
    8: (6, 0.25, 0.75),
}
"""L, p and β for one or two layers, from table 5.2.2.2.5-1."""
FEWEST_PORTS = {2: 4, 4: 8, 6: 32}
"""For each count of beams L."""
MOST_SUBBANDS = 19
REFITS = 4
"""How often enhanced Type II turns the subbands' free phases towards its fit, and fits again."""


class ETypeII(Codebook):
    """5G's enhanced Type II codebook (Release 16): a fine report, for serving users together.

    The user picks L orthogonal beams for both polarisations and all layers. Each layer then picks
    T delay taps, and sends the amplitudes and phases of the largest of its 2L·T coefficients. A
    coefficient that rounds to zero is not sent, so some reports are shorter than `most_bits`.
    There may be up to 19 subbands. Gradients pass straight through.

    The report's ``indices`` are, after the batch axes:

    - ``q``, ``[2]``, and ``n``, ``[L, 2]``: beam i is number O·n[i] + q along each side;
    - ``n3``, ``[layers, T]``: the taps;
    - ``strongest``, ``[layers]``: the row of the coefficient that is 1, which is at tap 0;
    - ``k1``, ``[layers, 2]``: each polarisation's reference amplitude;
    - ``k2``, ``c`` and ``k3``, ``[layers, 2L, T]``: each coefficient's amplitude and phase, and
      whether it is sent;
    - ``k_nz``, ``[]``: how many are sent. The standard puts this count beside the rank, in
      `count_bits` bits that the report's ``bits`` leaves out.

    Args:
        ports: (N₁, N₂), the antennas of one polarisation along each side of the array.
        combination: The standard's paramCombination-r16, from 1 to 8. It sets L, T and how many
            coefficients are sent. Those from 3 need 8 antennas, and those from 7 need 32.

    Example:
        >>> codebook = ETypeII(ports=(8, 2), combination=3)
        >>> codebook(torch.randn(5, 13, 32, 2)).vectors.shape, codebook.most_bits(13, layers=2)
        (torch.Size([5, 13, 32, 2]), 207)
    """

    def __init__(self, ports: Sequence[int], combination: int) -> None:
        super().__init__(ports, LAYOUTS)
        checks.require_count(combination, "combination")
        if combination not in COMBINATIONS:
            raise ValueError(f"combination must be from 1 to 8, but is {combination}")
        self.combination, fewest = combination, FEWEST_PORTS[COMBINATIONS[combination][0]]
        if 2 * math.prod(self.ports) < fewest:
            raise ValueError(
                f"combination {combination} needs at least {fewest} antennas, but "
                f"ports={self.ports} with two polarisations are {2 * math.prod(self.ports)}"
            )

    def extra_repr(self) -> str:
        return f"ports={self.ports}, combination={self.combination}"

    def count_bits(self, subbands: int, layers: int = 1) -> int:
        """The length of the field for ``k_nz``, if ``layers`` is the highest rank allowed.

        It is that of TS 38.212, table 6.3.2.1.2-8.
        """
        self.most_bits(subbands, layers)  # It refuses sizes that the codebook lacks.
        return bits_for(layers * self._sizes(subbands)[2])

    def _sizes(self, subbands: int) -> tuple[int, int, int]:
        """L, T and K₀. With at most K₀ coefficients in each layer, two keep their limit of 2K₀."""
        beams, p, beta = COMBINATIONS[self.combination]
        taps = math.ceil(p * subbands)
        return beams, taps, math.ceil(2 * beta * beams * taps)

    def _most_bits(self, subbands: int, layers: int) -> int:
        if subbands > MOST_SUBBANDS:
            raise ValueError(
                f"ETypeII supports at most {MOST_SUBBANDS} subbands, not {subbands}: use wider ones"
            )
        beams, taps, most = self._sizes(subbands)
        shared = bits_for(math.prod(self.oversampling)) + bits_for(
            math.comb(math.prod(self.ports), beams)
        )
        places = bits_for(math.comb(subbands - 1, taps - 1)) + 2 * beams * taps
        strongest = bits_for(most if layers == 1 else 2 * beams)
        return shared + layers * (places + strongest + 4 + 7 * (most - 1))

    def _quantise(self, directions: Tensor) -> Report:
        subbands, _, layers = directions.shape[-3:]
        count, taps, most = self._sizes(subbands)
        # Unfilled, a silent subband could get a codeword of length zero, which is none.
        present = linalg.energy(directions)
        filler = linalg.normalize(
            torch.take_along_dim(directions, present.argmax(-3, keepdim=True), -3)
        )
        halves = torch.where(present > 0, directions, filler).unflatten(-2, (2, -1))
        beams, indices = self._choose_beams(halves, count)
        target = torch.einsum("...in,...fpnl->...lpif", beams.conj(), halves).flatten(-3, -2)

        dft = dft_matrix(subbands, directions)
        row = linalg.abs2(target).sum(-1, keepdim=True).argmax(-2, keepdim=True)
        fit = target @ torch.take_along_dim(target, row, -2).mH
        for _ in range(REFITS):  # A start: the wideband direction, by power steps.
            fit = linalg.normalize(target @ (target.mH @ fit))
        for _ in range(1 + REFITS):
            aligned = target * linalg.normalize(overlap(target, fit))
            coefficients, n3, shift = _largest(aligned @ dft.conj(), taps, most)
            fit = coefficients @ dft[(n3 + shift) % subbands]
        coefficients, rounded = _rounded(coefficients)

        weights = (coefficients @ dft[n3]).unflatten(-2, (2, -1))
        codewords = torch.einsum("...in,...lpif->...fpnl", beams, weights).flatten(-3, -2)
        sent = rounded["k3"].sum((-3, -2, -1))
        bits = self._most_bits(subbands, layers) - 7 * (layers * most - sent)
        if layers == 1:  # The strongest coefficient is named among those that are sent.
            bits = bits - sum(sent <= 2**power for power in range(bits_for(most)))
        return Report(
            linalg.normalize(codewords), bits, indices | {"n3": n3, "k_nz": sent} | rounded
        )

    def _choose_beams(self, halves: Tensor, count: int) -> tuple[Tensor, dict[str, Tensor]]:
        """The ``count`` orthogonal beams that hold the most power, ``[..., L, N₁N₂]``."""
        (n1, n2), (o1, o2) = self.ports, self.oversampling
        sets = self._beams(halves).view(n1, o1, n2, o2, -1).permute(1, 3, 2, 0, 4)
        sets = sets.reshape(o1 * o2, n1 * n2, -1)
        gram = torch.einsum("...fpml,...fpnl->...mn", halves, halves.conj())
        power = torch.einsum("...mn,qbmn->...qb", gram, sets.conj()[..., None] * sets[..., None, :])
        power, numbers = power.real.topk(count)
        # A whole set always holds all the power. The best one then holds it in the fewest beams.
        q = (power.square() if count == n1 * n2 else power).sum(-1).argmax(-1, keepdim=True)
        n = torch.take_along_dim(numbers, q[..., None], -2)[..., 0, :].sort().values
        places = {"q": torch.cat([q // o2, q % o2], -1), "n": torch.stack([n % n1, n // n1], -1)}
        return sets[q, n], places


class WithinBits(nn.Module):
    """The 5G codebook with the longest report that fits a budget, for sweeps over feedback bits.

    It chooses among `TypeI` and the combinations of `ETypeII`, by their ``most_bits``. Over more
    than 19 subbands there is only `TypeI`.

    Args:
        ports: (N₁, N₂), as for the codebooks.
        feedback_bits: The most bits that one user's report may have.

    Example:
        >>> WithinBits(ports=(8, 2), feedback_bits=120).codebook(subbands=13)
        ETypeII(ports=(8, 2), combination=3)
    """

    def __init__(self, ports: Sequence[int], feedback_bits: int) -> None:
        super().__init__()
        checks.require_count(feedback_bits, "feedback_bits")
        self.ports, self.feedback_bits = TypeI(ports).ports, feedback_bits

    def codebook(self, subbands: int, layers: int = 1) -> Codebook:
        """The codebook that it uses for these sizes."""
        known: list[Codebook] = [TypeI(self.ports)]
        for number, (beams, *_) in COMBINATIONS.items():
            if 2 * math.prod(self.ports) >= FEWEST_PORTS[beams] and subbands <= MOST_SUBBANDS:
                known.append(ETypeII(self.ports, number))
        by_length = {x.most_bits(subbands, layers): x for x in known}
        if self.feedback_bits < min(by_length):
            raise ValueError(
                f"feedback_bits is {self.feedback_bits}, but the codebooks' reports for these "
                f"sizes have {', '.join(map(str, sorted(by_length)))} bits"
            )
        return by_length[max(bits for bits in by_length if bits <= self.feedback_bits)]

    def forward(self, vectors: TensorLike) -> Report:
        """Quantise ``[..., F, M, layers]``."""
        vectors = as_vectors(vectors)
        return self.codebook(vectors.shape[-3], vectors.shape[-1])(vectors)


def _largest(spectrum: Tensor, taps: int, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """The ``most`` largest entries on some ``taps``, those taps, and the tap that became 0."""
    subbands = spectrum.shape[-1]
    shift = linalg.abs2(spectrum).amax(-2).argmax(-1, keepdim=True)
    turned = (torch.arange(subbands, device=spectrum.device) + shift) % subbands
    spectrum = torch.take_along_dim(spectrum, turned[..., None, :], -1)
    power = linalg.abs2(spectrum)
    # A tap is judged only by its entries that are large enough to be sent.
    least = power.flatten(-2).topk(most).values[..., -1:, None]
    merit = (power - least / 2).clamp(min=0).sum(-2)
    others = merit[..., 1:].topk(taps - 1).indices.sort().values + 1
    n3 = torch.cat([torch.zeros_like(shift), others], -1)
    kept = torch.take_along_dim(spectrum, n3[..., None, :], -1)
    power = linalg.abs2(kept)
    # The strongest entry is sent, even among equals.
    power = power.flatten(-2).scatter(-1, taps * power[..., 0].argmax(-1, keepdim=True), torch.inf)
    sent = torch.zeros_like(power).scatter(-1, power.topk(most).indices, 1.0)
    return kept * sent.view(kept.shape), n3, shift


def _rounded(coefficients: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """``[..., 2L, T]`` on the amplitudes of tables 5.2.2.2.5-2 and -3, and on 16 phases."""
    strongest = linalg.abs2(coefficients[..., 0]).argmax(-1, keepdim=True)
    scale = torch.take_along_dim(coefficients[..., :1], strongest[..., None], -2)
    relative = linalg.divide(coefficients * scale.conj(), linalg.abs2(scale))
    step = math.tau / 16
    c = (relative.angle() / step).round()
    wanted = (relative.abs() * (relative.angle() - step * c).cos()).unflatten(-2, (2, -1))

    # Try every reference amplitude k1, but for the strongest coefficient's polarisation.
    k1 = torch.arange(1, 16, dtype=c.dtype, device=c.device)
    reference, wanted = torch.exp2((k1 - 15) / 4), wanted[..., None]
    # Two levels are √2 apart, so half way between them is (1 + √2)/2 times the lower one.
    k2 = (8 + 2 * (wanted / reference / ((1 + math.sqrt(2)) / 2)).log2()).floor().clamp(0, 7)
    level = reference * torch.exp2((k2 - 7) / 2)
    level = level * (wanted > level / 2)
    best = (level - wanted).square().sum((-3, -2)).argmin(-1)
    leads = torch.arange(2, device=c.device) == strongest // wanted.shape[-3]
    best = best.masked_fill(leads, 14)
    level, k2 = (
        torch.take_along_dim(x, best[..., None, None, None], -1).flatten(-4, -3)[..., 0]
        for x in (level, k2)
    )
    k3 = (level > 0).long()
    indices = {"strongest": strongest[..., 0], "k1": best + 1, "k3": k3}
    return torch.polar(level, step * c), indices | {"k2": k2.long() * k3, "c": c.long() % 16 * k3}
