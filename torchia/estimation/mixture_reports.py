"""The report of one row, by residual vector quantisation: one word of each stage, which add up.

The quantised vector has ln(1 + SNR) as its length, so the words carry a gain of any size too.
The row's common phase is not sent.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.estimation.mixture_prior import (
    Posterior,
    Progress,
    Sounded,
    as_real,
    hear,
    in_chunks,
    power,
    principal_parts,
)

STAGE_BITS, BEAM, LLOYD_STEPS, ERROR_RANK, DRAWS_PER_WORD = 10, 8, 8, 3, 32
BITS_PER_PILOT = 3.5
"""From this many on, a report describes what was heard. A shorter one describes the estimate."""


class Codebook(NamedTuple):
    """A first word also tells the powers of signal and error, as shares of the reported power."""

    words: Tensor  # Of all stages, [words, L or M]
    signal: Tensor  # [first words]
    error_factors: Tensor  # [first words, rank, L or M]
    error_white: Tensor  # [first words]


class Quantiser:
    """Both sides of a report of ``bits``, for words that suit pilots with this ``noise``."""

    def __init__(self, sounded: Sounded, bits: int, noise: Tensor) -> None:
        self.sounded, self.noise, gains = sounded, noise, sounded.prior.gains
        size, self.pilots = sounded.pilots.shape
        self.is_long = bits >= BITS_PER_PILOT * self.pilots
        self.floor = torch.maximum(noise, gains[1] / 100) / (1 if self.is_long else size)
        self.counts = [2 ** min(STAGE_BITS, bits - sent) for sent in range(0, bits, STAGE_BITS)]
        # The first stage's last numbers give only a gain, for a row that no word suits.
        spare = min(self.counts[0] // 16, 16) if bits > 5 else 0
        low, high = torch.maximum(gains[1], self.floor), 100 * gains[-1]
        self.levels = low * (high / low) ** torch.linspace(0, 1, spare or 1).to(low)
        self.sizes = [self.counts[0] - spare, *self.counts[1:]]

    @torch.no_grad()
    def encode(self, book: Codebook, y: Tensor, noise: Tensor) -> Tensor:
        """``[n, stages]``, for y ``[n, L]`` and its noise ``[n, 1]``."""
        code, is_outlier = self._described(y, noise)
        indices = _search(code, book.words.split(self.sizes))
        if self.sizes == self.counts:
            return indices
        gain = self.sounded.gain(y, noise)
        level = (self.levels / gain).log().abs().argmin(1, keepdim=True)
        is_outlier = is_outlier | (gain > 4 * self.sounded.prior.gains[-1])
        first = torch.where(is_outlier, self.sizes[0] + level, indices[:, :1])
        return torch.cat([first, indices[:, 1:]], 1)

    def require_report(self, indices: Tensor) -> None:
        if indices.shape[-1] != len(self.counts):
            raise ValueError(f"a report has {len(self.counts)} numbers, not {indices.shape[-1]}")
        valid = (indices >= 0) & (indices < indices.new_tensor(self.counts))
        checks.require_all(valid, indices, "a report's number", f"from 0 to below {self.counts}")

    def decode(self, book: Codebook, indices: Tensor, noise: Tensor, y: Tensor | None) -> Posterior:
        """The station's posterior. A long report's gradient passes straight through to ``y``."""
        level, first = indices[:, :1] - self.sizes[0], indices[:, 0].clamp(max=self.sizes[0] - 1)
        stages = zip(book.words.split(self.sizes), (first, *indices.T[1:]), strict=True)
        row = self._expanded(torch.stack([words[index] for words, index in stages]).sum(0))
        scale = power(row) + self.floor
        white = scale * book.error_white[first, None]
        if self.is_long:
            row = row if y is None else row + (y - y.detach()) * turn(y, row)
            found = self.sounded.posterior(row, noise + white)
        else:
            # Noise beyond that which the words were learned with passes into the estimate.
            more = (noise - self.noise).relu() * self.pilots / row.shape[1]
            white, one = white + torch.minimum(more, scale), torch.ones_like(white)
            factors = scale.sqrt()[..., None] * book.error_factors[first]
            row = row * linalg.sqrt(linalg.divide(scale * book.signal[first, None], power(row)))
            found = Posterior(one, row[:, None], factors[:, None], white, 0 * one, level >= 0)
        return found.where(level < 0, self.levels[level.clamp(min=0)])

    def learn(self, rows: Tensor, generator: torch.Generator, progress: Progress) -> Codebook:
        """Lloyd's algorithm for each stage, on what the stages before it have left."""
        if len(rows) < (least := 8 * self.counts[0]):  # The words would learn a few rows by heart.
            rows = torch.cat([rows, self.sounded.prior.draw(least - len(rows), generator)])
        rows = rows[torch.arange(DRAWS_PER_WORD * max(self.counts[0], 128)) % len(rows)]
        y = hear(rows, self.sounded.pilots, self.noise, generator)
        rest = in_chunks(lambda x: self._described(x, self.noise.expand(len(x), 1))[0], y)
        code, books, owners = torch.zeros_like(rest), list[Tensor](), list[Tensor]()
        for stage, size in enumerate(self.sizes):
            book = rest[torch.randperm(len(rest), generator=generator)[:size]]
            for _ in range(LLOYD_STEPS):
                owner = in_chunks(functools.partial(_nearest, book=book, phase=stage > 0), rest)
                rest = rest if stage else rest * turn(rest, book[owner])
                members = owner.bincount(minlength=size)[:, None] + 1e-3
                book = (1e-3 * book).index_add(0, owner, rest) / members
            rest, code = rest - book[owner], code + book[owner]
            books, owners = [*books, book], [*owners, owner]
            progress("distortion", stage, float(power(rest).sum() / power(code + rest).sum()))
        return Codebook(torch.cat(books), *self._shares(rows, code, rest, owners[0]))

    def _shares(self, rows: Tensor, code: Tensor, rest: Tensor, first: Tensor) -> list[Tensor]:
        """The means over each first word's rows. A word without rows gets the usual values."""
        reported, direction = power(self._expanded(code)), linalg.normalize(code.T).T
        if self.is_long:
            seen, missed = code, rest * linalg.sqrt(linalg.divide(reported, power(code)))
        else:  # All power along the reported direction is signal, since its phase does not matter.
            seen = (rows * direction.conj()).sum(1, keepdim=True) * direction
            missed = rows - seen
        seen, missed = (x * (reported + self.floor).rsqrt() for x in (seen, missed))
        rank = 0 if self.is_long else ERROR_RANK
        factors, white, members = principal_parts(missed, first, self.sizes[0], rank)
        signal = power(seen).median().repeat(len(white)).index_add(0, first, power(seen)[:, 0])
        return [signal / (members + 1), factors, white + power(missed).median() / (members + 1)]

    def _described(self, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | bool]:
        """What is quantised. The station can tell an outlier from a long report by itself."""
        found = None if self.is_long else self.sounded.posterior(y, noise)
        row = y if found is None else found.average(found.means)
        length = linalg.divide((power(row) / self.floor).log1p(), linalg.sqrt(power(row)))
        return row * length, found is not None and found.is_outlier

    def _expanded(self, code: Tensor) -> Tensor:
        length = linalg.sqrt(power(code))
        return code * linalg.divide(linalg.sqrt(self.floor * length.clamp(max=50).expm1()), length)


def _search(rows: Tensor, books: tuple[Tensor, ...]) -> Tensor:
    """The words whose sum is nearest to each row but for its phase, by a beam search."""
    at, width = torch.arange(len(rows), device=rows.device)[:, None], min(BEAM, len(books[0]))
    index = _fit(rows, books[0], phase=False).topk(width if books[1:] else 1).indices
    word, path = books[0][index], index[..., None]
    rest = rows[:, None] * turn(rows[:, None], word) - word
    for book in books[1:]:
        fit = _fit(rest, book, phase=True).sub_(linalg.abs2(rest).sum(2, keepdim=True))
        best = fit.flatten(1).topk(width).indices
        kept, index = best // len(book), best % len(book)
        rest, path = rest[at, kept] - book[index], torch.cat([path[at, kept], index[..., None]], 2)
    return path[:, 0]


def _fit(rows: Tensor, book: Tensor, phase: bool) -> Tensor:
    """‖row‖² − ‖row − word‖². Without ``phase``, each row is first turned to suit each word."""
    words = 2 * as_real(book).T
    inner = as_real(rows) @ words
    if not phase:
        across = as_real(-1j * rows) @ words
        inner.mul_(inner).addcmul_(across, across).sqrt_()
    return inner.sub_(linalg.abs2(book).sum(1))


def _nearest(rows: Tensor, book: Tensor, phase: bool) -> Tensor:
    return _fit(rows, book, phase).max(1).indices


def turn(rows: Tensor, towards: Tensor) -> Tensor:
    """The phase that brings each row nearest to the other, ``[..., 1]``."""
    return torch.exp(1j * (rows.conj() * towards).detach().sum(-1, keepdim=True).angle())
