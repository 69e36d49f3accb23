"""What a `MixtureEstimator` learns, and how that is kept as real parameters and buffers."""

import hashlib
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.channels.scenario import on_cpu
from torchia.checks import TensorLike
from torchia.estimation import mixture_prior
from torchia.estimation.mixture_prior import Prior, Progress, Sounded, as_real, orthonormal, power
from torchia.estimation.mixture_reports import Codebook, Quantiser
from torchia.seeding import generator_for

KEPT_ROWS, KEPT_COPIES = 2**15, 64
STEP = 0.02
"""Parameters count in this unit, so that the learning rate of a pipeline suits them too."""
PARAMETERS = ("factors", "log_white", "log_weight", "raw_pilots", "words")
BUFFERS = ("gains", "signal", "error_factors", "error_white", "rows", "unit", "noise")
COMPLEX = ("factors", "raw_pilots", "words", "error_factors", "rows")

_relearned: dict[str, dict[str, Tensor]] = {}
"""A sweep loads the same values many times, for each of its settings."""


class FittedMixture(nn.Module):
    """Its tensors are empty until they are fitted or loaded. Gains count in ``unit``."""

    def __init__(
        self,
        pilots: int = 8,
        components: int = 1024,
        rank: int | None = None,
        feedback_bits: int | None = None,
        pilot_steps: int = 400,
    ) -> None:
        super().__init__()
        # In the order of fitting. A stored description reads these, since `pilots` is the matrix.
        given: dict[str, Any] = {"components": components, "rank": rank, "pilots": pilots}
        given |= {"pilot_steps": pilot_steps, "feedback_bits": feedback_bits}
        self._given_arguments = given
        for name, value in given.items():
            if value is not None or name not in ("rank", "feedback_bits"):
                checks.require_count(value, name)
        for name in PARAMETERS:
            self.register_parameter(name, nn.Parameter(torch.empty(0)))
        for name in BUFFERS:
            self.register_buffer(name, torch.empty(0))
        self.register_buffer("fitted_with", torch.empty(0, dtype=torch.long))

    def __getattr__(self, name: str) -> Any:
        given = vars(self).get("_given_arguments", {})
        return given[name] if name in given else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_given_arguments", {}):
            raise AttributeError(f"{name} is fixed: make a copy by with_settings({name}=...)")
        super().__setattr__(name, value)

    @property
    def is_fitted(self) -> bool:
        """Whether `fit` has run, or fitted values were loaded."""
        return len(self.fitted_with) > 0

    @property
    def pilots(self) -> Tensor:
        """X, ``[M, L]``. Its columns are orthonormal."""
        self._require_fitted()
        return orthonormal(self._read("raw_pilots", self.unit))

    def fit(
        self,
        rows: TensorLike,
        observation_noise: TensorLike,
        *,
        seed: int = 0,
        progress: Progress | None = None,
    ) -> Self:
        """Learn the prior, the pilots and the report's codebooks, on the CPU.

        Args:
            rows: True channels ``[n, M]``, in any unit. Rows of zeros are left out.
            observation_noise: The variance of the noise in y. Of several, the median counts.
            seed: Seeds every random choice.
            progress: It is called after each step, with a curve's name, the step and its value.
        """
        rows = checks.as_complex(rows, "rows").detach().cpu()
        if rows.ndim != 2:
            raise ValueError(f"rows must have shape [n, M], but has shape {list(rows.shape)}")
        checks.require_finite(rows, "rows")
        checks.require_count(seed, "seed", minimum=0)
        noise = checks.as_tensor(observation_noise).detach().cpu()
        checks.require_positive(noise.numpy(), "observation_noise", or_zero=True)
        rows = rows[power(rows)[:, 0] > 0]
        rows = rows[torch.randperm(len(rows), generator=generator_for(seed), device="cpu")]
        unit = power(rows).median()
        values = self._learned(rows / unit.sqrt(), noise.median() / unit, 0, seed, progress)
        self._write(values | {"unit": unit, "rows": rows[:KEPT_ROWS] / unit.sqrt()})
        return self

    def with_settings(self, **changes: Any) -> Self:
        """A copy with other arguments, such as ``feedback_bits``. It learns only what they change.

        For that, the module keeps up to 32,768 of its rows. Loading stored values does the same.
        """
        other = type(self)(**self._given_arguments | changes).to(self.unit)
        other.load_state_dict(self.state_dict())
        return other

    def _require_fitted(self) -> None:
        if not self.is_fitted:
            raise ValueError(
                "this MixtureEstimator is not fitted: call fit(rows, observation_noise), or use "
                "the weights that torchia train wrote for it"
            )

    def _settings(self, size: int) -> dict[str, int]:
        """The arguments for M antennas, as whole numbers."""
        settings = {name: value or 0 for name, value in self._given_arguments.items()}
        for name in ("pilots", "rank"):
            if settings[name] > size:
                raise ValueError(f"{name} is {settings[name]}, but there are only {size} antennas")
        return settings | {"rank": self.rank or (size if self.components == 1 else min(4, size))}

    def _read(self, name: str, like: Tensor) -> Tensor:
        """A stored tensor's value, in the precision and place of ``like``."""
        value = getattr(self, name).to(like.real) * (STEP if name in PARAMETERS else 1)
        return torch.complex(value[..., ::2], value[..., 1::2]) if name in COMPLEX else value

    @torch.inference_mode(False)
    def _write(self, values: dict[str, Tensor]) -> None:
        """In place, since an optimiser may hold the parameters."""
        for name, value in values.items():
            held, value = getattr(self, name), as_real(value) if name in COMPLEX else value
            value = value / STEP if name in PARAMETERS else value.clone()
            held.data, held.grad = value.to(held).contiguous(), None

    def _prior(self, like: Tensor) -> Prior:
        names = ("factors", "log_white", "log_weight", "gains")
        factors, log_white, log_weight, gains = (self._read(name, like) for name in names)
        return Prior(factors, log_white.exp(), log_weight, gains)

    def _sounded(self, like: Tensor) -> Sounded:
        self._require_fitted()
        return Sounded(self._prior(like), orthonormal(self._read("raw_pilots", like)))

    def _quantiser(self, sounded: Sounded) -> tuple[Quantiser, Codebook]:
        if self.feedback_bits is None:
            raise ValueError("a report needs feedback_bits, but this MixtureEstimator has none")
        noise, *book = (self._read(name, sounded.pilots) for name in ("noise", *Codebook._fields))
        return Quantiser(sounded, self.feedback_bits, noise), Codebook(*book)

    @on_cpu()
    @torch.inference_mode(False)
    @torch.no_grad()
    def _learned(
        self, rows: Tensor, noise: Tensor, same: int, seed: int, progress: Progress | None = None
    ) -> dict[str, Tensor]:
        """The values that depend on the arguments after the first ``same``."""
        settings, tell = self._settings(rows.shape[1]), progress or (lambda *_: None)
        components, rank, count, steps, bits = settings.values()
        rows = rows.to(self.unit.dtype.to_complex(), copy=True)
        noise = noise.to(rows.real, copy=True)
        new = {"noise": noise, "fitted_with": torch.tensor([*settings.values(), seed])}
        if same < 2:
            prior = mixture_prior.fit_prior(rows, components, rank, tell)
            new |= prior._asdict()
            new["log_white"] = new.pop("white").log()
        else:
            prior = self._prior(rows)
        rows, pilots = rows[:KEPT_ROWS], self._read("raw_pilots", rows)
        if same < 4:
            how = (count, steps, generator_for(seed, 1), tell)
            pilots = new["raw_pilots"] = mixture_prior.learn_pilots(prior, rows, noise, *how)
        if bits:
            quantiser = Quantiser(Sounded(prior, orthonormal(pilots)), bits, noise)
            new |= quantiser.learn(rows, generator_for(seed, 2), tell)._asdict()
        return new

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """Take the stored sizes, and learn again what was fitted with other arguments."""
        for name, held in self.state_dict(keep_vars=True).items():
            if (stored := state.get(prefix + name, held)).shape != held.shape:
                held.data, held.grad = held.new_empty(stored.shape), None
        super()._load_from_state_dict(state, prefix, *args)
        if not self.is_fitted:
            return
        *then, seed = self.fitted_with.tolist()
        now = [*self._settings(len(self.raw_pilots)).values()]
        if then == now:
            return
        digest = hashlib.sha256(repr(now).encode())
        for held in self.state_dict().values():
            digest.update(held.cpu().numpy().tobytes())
        if (key := digest.hexdigest()) not in _relearned:
            same = [old == new for old, new in zip(then, now, strict=True)].index(False)
            rows = self._read("rows", self.unit.cpu())
            _relearned[key] = self._learned(rows, self.noise.cpu(), same, seed)
        self._write(_relearned[key])
        if len(_relearned) > KEPT_COPIES:
            del _relearned[next(iter(_relearned))]
