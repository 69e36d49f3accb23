"""A Gaussian mixture as the prior of a channel's row, and its posterior after short pilots.

A row is h = √g·u, with the gain g and u ~ Σ π·CN(0, WᴴW + s·I). It is heard as y = hX + noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchia.algebra import derivatives, eigen, linalg
from torchia.seeding import white_noise

CHUNK = 256
"""The rows that meet all components or words at once, which bounds the memory."""
LIKELIEST, EM_STEPS, QUANTILES = 8, 6, 65
FADING_DB = 6.0
"""Rayleigh fading spreads a gain by at most 5.6 dB. A wider spread is path loss."""
OUTLIERS, OUTLIER_POWER = 1e-4, 2.0
"""π and s of a last, white component, which takes the rows that no other explains."""

Progress = Callable[[str, int, float], None]


class Posterior(NamedTuple):
    """For each row, T Gaussians of the covariance FᴴF + white·I + unseen·(I − XXᴴ)."""

    weight: Tensor  # [n, T]
    means: Tensor  # [n, T, M]
    factors: Tensor  # F, [n, T, rank, M]
    white: Tensor  # [n, T]
    unseen: Tensor  # [n, T]
    is_outlier: Tensor  # [n, 1]

    def average(self, values: Tensor) -> Tensor:
        """``[n, T, ·]`` to ``[n, ·]``."""
        return (self.weight[..., None] * values).sum(1)

    def where(self, known: Tensor, variance: Tensor | float = 0.0) -> "Posterior":
        """Rows that are not ``known`` ``[n, 1]`` get no mean, and this white error."""
        return self._replace(
            means=self.means * known[..., None],
            factors=self.factors * known[..., None, None],
            white=torch.where(known, self.white, variance),
            unseen=self.unseen * known,
        )

    def error_factor(self) -> Tensor:
        """Each row's F for the whole mixture, ``[n, ·, M]``, with the spread of its means."""
        apart = (self.means - self.average(self.means)[:, None])[:, :, None]
        share = linalg.sqrt(self.weight)[..., None, None]
        return (share * torch.cat([self.factors, apart], 2)).flatten(1, 2)

    def without_mean(self, rows: Tensor) -> "Posterior":
        """Where ``rows`` ``[n, 1]`` is true, the mean counts as error."""
        moved = self.means * rows[..., None]
        factors = torch.cat([self.factors, moved[:, :, None]], 2)
        return self._replace(means=self.means - moved, factors=factors)

    def sample(self, count: int, pilots: Tensor, generator: torch.Generator) -> Tensor:
        """``[n, count, M]``."""
        rows, parts, rank, size = self.factors.shape
        # A GPU has no deterministic cumsum.
        below = self.weight @ self.weight.new_ones(parts, parts - 1).triu()
        chance = torch.rand(rows, count, 1, generator=generator, device=generator.device)
        chosen = (below[:, None] < chance.to(self.weight)).sum(-1)
        at = (torch.arange(rows, device=chosen.device)[:, None], chosen)
        noise = white_noise((rows, count, rank + 2 * size), generator, self.means)
        along, white, unseen = noise.split([rank, size, size], -1)
        white = linalg.sqrt(self.white[at])[..., None] * white
        unseen = linalg.sqrt(self.unseen[at])[..., None] * (unseen - unseen @ pilots @ pilots.mH)
        return self.means[at] + (along[..., None] * self.factors[at]).sum(2) + white + unseen


class Prior(NamedTuple):
    factors: Tensor  # W, [C, rank, M]
    white: Tensor  # s, [C]
    log_weight: Tensor  # ln π, [C]
    gains: Tensor  # Evenly spaced quantiles of g, [Q]

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        chosen = torch.multinomial(self.log_weight.softmax(0), count, True, generator=generator)
        factors = self.factors[chosen]
        rows = (white_noise((*factors.shape[:2], 1), generator, factors) * factors).sum(1)
        rows = rows + self.white[chosen, None].sqrt() * white_noise(rows.shape, generator, rows)
        return rows * self.gains[torch.randint(QUANTILES, (count, 1), generator=generator)].sqrt()


class Sounded:
    """A prior as orthonormal pilots X show it. Each W is turned so that AAᴴ is diagonal, A = WX."""

    def __init__(self, prior: Prior, pilots: Tensor) -> None:
        self.prior, self.pilots = prior, pilots
        heard = prior.factors @ pilots
        turn = eigen.eigh(heard @ heard.mH)[1].mH
        self.heard, self.factors = turn @ heard, turn @ prior.factors
        self.values, self.seen = linalg.abs2(self.heard).sum(-1), self.heard @ pilots.mH
        strength = self.values.sum(1) / pilots.shape[1] + prior.white
        self.strength = (prior.log_weight.softmax(0) * strength).sum()
        self._is_short = pilots.shape[1] <= 8
        along = _outer(self.heard.detach()) if self._is_short else as_real(self.heard.detach())
        self._by_rank = along.permute(1, 2, 0).contiguous(), self.values.T.contiguous()

    def gain(self, y: Tensor, noise: Tensor) -> Tensor:
        """The mean of g, given the power of y ``[n, L]`` and its noise ``[n, 1]``."""
        heard, gains = power(y), self.prior.gains
        expected = self.strength * gains + noise
        # The pilots catch more of some directions, so many of them fix g no better than four.
        fit = -min(y.shape[1], 4) * (heard / expected + expected.log())
        gain = (fit.softmax(1) * gains).sum(1, keepdim=True)
        if len(self.heard) == 1:
            return gain
        return gain + ((heard - 4 * noise) / self.strength - gains[-1]).relu()  # Beyond all rows.

    @torch.no_grad()
    def scores(self, y: Tensor, noise: Tensor) -> Tensor:
        """ln p(component, y) at unit gain, ``[n, C]``. In place, since it is most of the work."""
        variance = self.prior.white + noise.clamp(max=1e6)
        rows = _outer(y) if self._is_short else as_real(torch.cat([y, -1j * y]))
        fit, dets = (-y.shape[1] * power(y)).repeat(1, len(self.heard)), list[Tensor]()
        for index, (along, value) in enumerate(zip(*self._by_rank, strict=True)):
            caught, total = rows @ along, value + variance
            if not self._is_short:
                real, imag = caught.chunk(2)
                caught = real.mul_(real).addcmul_(imag, imag)
            fit.addcdiv_(caught, total)
            dets.append(dets.pop().mul_(total) if index % 4 else total)  # More could overflow.
        fit.div_(variance).add_(self.prior.log_weight)
        for det in dets:
            fit.sub_(det.log_())
        return fit.sub_(variance.log_(), alpha=y.shape[1] - self.heard.shape[1])

    def posterior(self, y: Tensor, noise: Tensor) -> Posterior:
        """Over the likeliest components, for y ``[n, L]`` and noise ``[n, 1]``."""
        gain = self.gain(y, noise)
        y, noise = y * gain.rsqrt(), noise / gain
        chosen = self.scores(y, noise).topk(min(LIKELIEST, len(self.heard))).indices
        white, heard = self.prior.white[chosen], self.heard[chosen]
        variance = white + noise
        caught = white / variance  # The share of a white part that its estimate keeps.
        total = self.values[chosen] + variance[..., None]
        factors = self.factors[chosen] - caught[..., None, None] * self.seen[chosen]
        along = (heard.conj().flatten(1, 2) @ y[..., None]).view(total.shape)
        if derivatives.is_tracked(heard):  # Zero, with the first derivative that the turn lacks.
            coupling = (heard @ heard.mH).tril(-1) / total[..., None, :]
            along = along - (coupling.conj() * along[..., None, :]).sum(-1)
            factors = factors - coupling @ factors
        fit = (linalg.abs2(along) / total).sum(-1) - y.shape[1] * power(y)
        log_det = total.log().sum(-1) + (y.shape[1] - total.shape[-1]) * variance.log()
        means = ((along / total)[..., None] * factors).sum(2)
        means = means + caught[..., None] * (y @ self.pilots.mH)[:, None]
        return Posterior(
            (fit / variance - log_det + self.prior.log_weight[chosen]).softmax(1),
            gain.sqrt()[..., None] * means,
            ((gain * variance)[..., None] / total).sqrt()[..., None] * factors,
            gain * caught * noise,
            gain * caught * white,
            chosen[:, :1] == max(len(self.heard) - 1, 1),
        )


def fit_prior(rows: Tensor, components: int, rank: int, progress: Progress) -> Prior:
    """Hard expectation-maximisation on shuffled rows: each goes to its likeliest component."""
    if len(rows) < components * rank:
        raise ValueError(
            f"too few samples: {components} components of rank {rank} need at least "
            f"{components * rank} rows that are not zero, but there are {len(rows)}"
        )
    gain = power(rows)
    if components == 1 and 10 * gain.log10().std(correction=0) <= FADING_DB:
        gain = gain.mean().expand_as(gain)  # The estimator is then linear.
    rows = rows / gain.sqrt()
    gains = gain.flatten().sort().values[torch.linspace(0, len(rows) - 1, QUANTILES).long()]

    def maximise(owner: Tensor) -> Prior:
        factors, white, count = principal_parts(rows, owner, components, rank)
        # As if a white row had joined in part, so that a few rows make no narrow component.
        return Prior(factors, white + 0.3 / (count + 1), (count + 0.1).log().log_softmax(0), gains)

    seeds = rows[:components].mH
    prior = maximise(in_chunks(lambda part: linalg.abs2(part @ seeds).argmax(1), rows))
    if components == 1:
        return prior
    for step in range(EM_STEPS):
        sounded = Sounded(prior, linalg.eye(rows.shape[1], rows))
        best = [sounded.scores(x, gain.new_zeros(len(x), 1)).max(1) for x in rows.split(CHUNK)]
        score, owner = map(torch.cat, zip(*best, strict=True))
        prior = maximise(owner)
        progress("log_likelihood", step, float(score.mean()))
    return Prior(
        nn.functional.pad(prior.factors, (0, 0, 0, 0, 0, 1)),
        nn.functional.pad(prior.white, (0, 1), value=OUTLIER_POWER),
        nn.functional.pad(prior.log_weight, (0, 1), value=math.log(OUTLIERS)),
        gains,
    )


def principal_parts(rows: Tensor, owner: Tensor, groups: int, rank: int) -> tuple[Tensor, ...]:
    """Each group's W and s, with WᴴW + s·I nearest to its E[hᴴh], and its count of rows."""
    count, factors, whites = owner.bincount(minlength=groups), [], []
    for group in rows[owner.argsort(stable=True)].split(count.tolist()):
        values, vectors = eigen.eigh(group.mH @ group / max(len(group), 1))
        values = values.flip(0).clamp(min=0)
        whites.append(values[rank:].sum() / max(len(values) - rank, 1))
        factors.append((values[:rank, None] - whites[-1]).relu().sqrt() * vectors.flip(1).mH[:rank])
    return torch.stack(factors), torch.stack(whites), count.to(rows.real.dtype)


def learn_pilots(
    prior: Prior,
    rows: Tensor,
    noise: Tensor,
    count: int,
    steps: int,
    generator: torch.Generator,
    progress: Progress,
) -> Tensor:
    """Adam on the squared error of the posterior mean, from pilots that are mixed of channels."""
    mixed = (rows / power(rows).sqrt()).mH @ white_noise((len(rows), count), generator, rows)
    raw = nn.Parameter(torch.linalg.qr(mixed).Q.contiguous())
    optimizer = torch.optim.Adam([raw], 0.1 * len(raw) ** -0.5)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        some = rows[torch.randint(len(rows), (CHUNK,), generator=generator)]
        gain = power(some)
        with torch.enable_grad():
            sounded = Sounded(prior, orthonormal(raw))
            y = hear(some, sounded.pilots, noise, generator)
            posterior = sounded.posterior(y, noise.expand_as(gain))
            # Relative above the median gain, so that the strongest links do not decide alone.
            error = (power(some - posterior.average(posterior.means)) / (gain + 1)).mean()
            optimizer.zero_grad()
            error.backward()
        optimizer.step()
        schedule.step()
        progress("squared_error", step, float(error))
    return orthonormal(raw)


def hear(rows: Tensor, pilots: Tensor, noise: Tensor, generator: torch.Generator) -> Tensor:
    return rows @ pilots + noise**0.5 * white_noise((len(rows), pilots.shape[1]), generator, rows)


def orthonormal(columns: Tensor) -> Tensor:
    return linalg.whiten(linalg.cholesky(columns.mH @ columns), columns.mH).mH.resolve_conj()


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    return torch.cat([function(part) for part in rows.split(CHUNK)])


def power(rows: Tensor) -> Tensor:
    return linalg.abs2(rows).mean(-1, keepdim=True)


def as_real(rows: Tensor) -> Tensor:
    """Complex rows as real ones, whose products are Re⟨a, b⟩."""
    return torch.view_as_real(rows.resolve_conj()).flatten(-2)


def _outer(rows: Tensor) -> Tensor:
    """Re + Im of each aᴴa, whose products are |⟨a, b⟩|². For short rows, that is faster."""
    outer = (rows.conj()[..., None] * rows[..., None, :]).flatten(-2)
    return outer.real + outer.imag
