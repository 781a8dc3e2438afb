"""The one bootstrap: draw errors, solve for y, recompute a statistic."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialnl.utils.arguments import check_count
from spatialnl.utils.parallel import parallel_map, spawn_seeds
from spatialnl.utils.types import Array, Seed


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Residuals keep their units and get random signs, or are resampled if not `wild`.

    `outcome` maps columns of innovations to columns of y, and `statistic` maps
    those to one number each.
    """

    outcome: Callable[[Array], Array]
    residuals: Array
    statistic: Callable[[Array], Array]
    wild: bool = True

    def __call__(self, task: tuple[np.random.SeedSequence, int]) -> Array:
        seed, size = task
        rng, e = np.random.default_rng(seed), self.residuals
        if self.wild:
            errors = np.where(rng.random((size, len(e))) < 0.5, e, -e)
        else:
            errors = rng.choice(e - e.mean(), (size, len(e)))
        return self.statistic(self.outcome(errors.T))

    def run(self, reps: int, seed: Seed, n_jobs: int | None, label: str) -> Array:
        """The statistic for `reps` draws, in batches that depend on n alone."""
        batch = 50 if len(self.residuals) < 50_000 else 16
        sizes = np.diff([*range(0, check_count("reps", reps), batch), reps]).tolist()
        tasks = list(zip(spawn_seeds(seed, len(sizes)), sizes, strict=True))
        return np.concatenate(parallel_map(self, tasks, n_jobs, label))


def upper_tail(observed: float, draws: Array) -> float:
    """The Monte Carlo p-value, which counts the observed value as one draw."""
    return float((1 + np.sum(draws >= observed)) / (1 + len(draws)))
