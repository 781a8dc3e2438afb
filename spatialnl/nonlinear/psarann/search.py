"""Fit PSARANN: standardise, search from several starts, and put the answer in order."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from spatialnl.diagnostics.bootstrap import upper_tail
from spatialnl.diagnostics.outcome import HypothesisTest, chi_square_test
from spatialnl.estimation.concentrated import Parabola, settle
from spatialnl.exceptions import IdentificationWarning, SpatialWarning
from spatialnl.jacobian import Curve, Jacobian
from spatialnl.nonlinear.psarann import network
from spatialnl.nonlinear.psarann.likelihood import NetworkLikelihood
from spatialnl.utils.linalg import (
    columns,
    constant_combination,
    invert_information,
    regress,
    row_variances,
    solve_upper,
    triangle,
)
from spatialnl.utils.newton import Minimum
from spatialnl.utils.parallel import parallel_map, spawn_seeds
from spatialnl.utils.types import Array, Seed

_TEST, _NULL = "The neuron test", "the linear SAR"
_SEARCH_ROWS = 20_000
_ROUNDINGS = (0.3, 0.05, 0.01, 1e-3, 1e-4, 1e-5, 1e-6)


class Scaling:
    """The linear map between standardised parameters and the user's.

    X is made orthonormal, the inputs get unit variance (and zero mean, if they have
    a bias), and y is divided by the size of its least-squares residuals.
    """

    def __init__(self, r: Array, x: Array, z: Array) -> None:
        n, k = x.shape
        self.unit = abs(r[-1, -1]) / np.sqrt(n)
        # The signs of a QR factor depend on the order of the rows.
        self._x_map = np.sqrt(n) * solve_upper(
            r[:k, :k], np.diag(np.sign(np.diag(r)[:k]))
        )
        self.x = x @ self._x_map
        self.bias = np.ptp(z, axis=0) == 0
        centre = z.mean(axis=0) * (self.bias.any() & ~self.bias)
        self._z_map = np.diag(1 / np.sqrt(np.mean((z - centre) ** 2, axis=0)))
        if self.bias.any():
            at = self.bias.argmax()
            self._z_map[at] -= centre * np.diag(self._z_map) / z[0, at]
        self.z = np.asfortranarray(z @ self._z_map)

    def to_user(self, neurons: int) -> Array:
        """The matrix that takes (b, rho, neurons) to the user's scale."""
        blocks = [self.unit * self._x_map, 1.0, *[self.unit, self._z_map] * neurons]
        return linalg.block_diag(*blocks)


def build_likelihood(
    scaling: Scaling,
    y: Array,
    jacobian: Jacobian,
    dist: str,
    scale: float | None,
    df: float | None,
) -> NetworkLikelihood:
    """The standardised problem, on the rough log-determinant."""
    y = y / scaling.unit
    log_sigma = None if scale is None else np.log(np.sqrt(scale) / scaling.unit)
    linear = columns(scaling.x, jacobian.matrix @ y)
    curve = jacobian.rough_curve()
    return NetworkLikelihood(
        y, linear, scaling.z, curve, dist, log_sigma, df, _ROUNDINGS[0]
    )


@dataclass(frozen=True, eq=False)
class Start:
    """One search: random neurons, least squares for the rest, then Newton's method."""

    likelihood: NetworkLikelihood
    bias: Array
    count: int
    maxiter: int

    def __call__(self, seed: np.random.SeedSequence) -> Minimum:
        return self.likelihood.descend(self.point(seed), min(self.maxiter, 60), 1e-4)

    def point(self, seed: np.random.SeedSequence) -> Array:
        """Where the search begins."""
        fit, rng = self.likelihood, np.random.default_rng(seed)
        neurons = random_neurons(fit.z, self.bias, self.count, rng)
        starts = [self._complete(neurons)]
        if constant_combination(fit.linear[:, :-1]) is None:
            # With no constant to make up the difference, a flipped neuron is another.
            starts.append(self._complete(-neurons))
        return min(starts, key=fit.value)

    def _complete(self, neurons: Array) -> Array:
        fit = self.likelihood
        x = columns(fit.linear[:, :-1], network.activations(fit.z, neurons))
        targets = columns(fit.linear[:, -1], fit.y)
        slopes = regress(x, targets)
        parabola = Parabola.from_residuals(*(targets - x @ slopes).T)
        rho = 0.99 * parabola.best(len(x) / fit.share, fit.curve)
        beta = slopes @ [-rho, 1]
        weighted = np.column_stack([beta[fit.k :], neurons[:, 1:]])
        log_sigma = fit.fixed_log_sigma or np.log(parabola(rho) / len(x)) / 2
        return np.concatenate([beta[: fit.k], [rho], weighted.ravel(), [log_sigma, 2]])


def random_neurons(
    z: Array, bias: Array, count: int, rng: np.random.Generator
) -> Array:
    """Neurons of weight 0 that turn within the bulk of the standardised inputs."""
    gamma = rng.standard_normal((count, z.shape[1])) * ~bias
    index = z @ gamma.T
    sizes = rng.uniform(1, 3, count) / np.sqrt(np.mean(index**2, axis=0))
    if bias.any():
        shares = rng.uniform(0.1, 0.9, count)
        middles = [
            np.quantile(i, share) for i, share in zip(index.T, shares, strict=True)
        ]
        gamma[:, bias.argmax()] = -np.array(middles) / z[0, bias.argmax()]
    return np.column_stack([np.zeros(count), gamma * sizes[:, None]])


def search(
    likelihood: NetworkLikelihood,
    bias: Array,
    count: int,
    starts: int,
    seed: Seed,
    maxiter: int,
    n_jobs: int | None,
) -> tuple[Minimum, NetworkLikelihood, int]:
    """The best optimum, the likelihood that it is on, and how many starts led there."""
    quick, n = likelihood, len(likelihood.y)
    if n > 1.5 * _SEARCH_ROWS:
        # Evenly spaced in y, so the subsample is the same in any order of the rows.
        rows = np.argsort(quick.y)[np.linspace(0, n - 1, _SEARCH_ROWS).astype(int)]
        parts = {
            name: np.asfortranarray(getattr(quick, name)[rows])
            for name in ("y", "linear", "z")
        }
        quick = replace(quick, share=len(rows) / n, **parts)  # type: ignore[arg-type]
    task = Start(quick, bias, count, maxiter)
    found = parallel_map(
        task, spawn_seeds(seed, starts if count else 1), n_jobs, "starts"
    )
    found.sort(key=lambda end: end.value)
    values = np.array([end.value for end in found])
    fresh = np.flatnonzero(
        np.append(True, np.diff(values) > 0.01) & (values < values[0] + 5)
    )
    polished = [(*polish(likelihood, found[i].x, maxiter), i) for i in fresh[:3]]
    best, likelihood, at = min(polished, key=lambda p: p[0].value)
    return best, likelihood, int(np.sum(np.abs(values - values[at]) <= 0.01))


def polish(
    likelihood: NetworkLikelihood, theta: Array, maxiter: int
) -> tuple[Minimum, NetworkLikelihood]:
    """Descend on an accurate log-determinant, and sharpen a Laplace's corner."""
    end = Minimum(theta, np.inf, False)

    def descend(curve: Curve, _: float) -> tuple[float, float]:
        nonlocal end
        fit = replace(likelihood, curve=curve)
        if curve is not likelihood.curve:
            end = fit.descend(end.x, maxiter, 1e-9)
        variance = invert_information(fit.derivatives(end.x)[1])[0][fit.k, fit.k]
        # A flat neuron can make it huge, which says nothing about rho.
        return end.x[fit.k], min(variance**0.5, 3 * curve.unit / len(fit.y) ** 0.5)

    likelihood = replace(likelihood, curve=settle(likelihood.curve, descend)[1])
    for rounding in _ROUNDINGS[1:] if likelihood.dist == "laplace" else ():
        end = replace(likelihood, rounding=rounding).descend(end.x, maxiter, 1e-7)
    likelihood = replace(likelihood, rounding=0.0)
    return replace(end, value=likelihood.value(end.x)), likelihood


def identify(likelihood: NetworkLikelihood, theta: Array, bias: Array) -> Array:
    """Wang and Andrews' restrictions: each first input weight positive, and the
    neurons' weights falling. F(x) = 1 - F(-x) can flip one only if X spans a constant.
    """
    theta, k = theta.copy(), likelihood.k
    neurons = likelihood.neurons(theta)
    if (
        neurons.size
        and (ones := constant_combination(likelihood.linear[:, :k])) is not None
    ):
        flip = neurons[:, 1 + bias.argmin()] < 0
        theta[:k] += ones * neurons[flip, 0].sum()
        neurons[flip] *= -1
    neurons[:] = neurons[np.argsort(-neurons[:, 0])]
    return theta


def diagnose(likelihood: NetworkLikelihood, theta: Array) -> list[SpatialWarning]:
    """A warning for each neuron that is dead, saturated or all but straight."""
    neurons, n = likelihood.neurons(theta), len(likelihood.y)
    f, problems = network.activations(likelihood.z, neurons), []
    location = likelihood.density(theta).location_information * np.exp(-2 * theta[-2])
    for h, active in enumerate(f.T):
        others = triangle(likelihood.linear[:, :-1], np.delete(f, h, axis=1), active)
        gain = location * (neurons[h, 0] * others[-1, -1]) ** 2
        turning = np.sum(active * (1 - active) > 0.01)
        if gain < neurons.shape[1] * np.log(n):
            fault = "is dead: it adds next to nothing to the other terms"
        elif turning < min(max(5 * neurons.shape[1], 0.02 * n), n / 4):
            fault = "is saturated: it is 0 or 1 for nearly all units, like a step"
        elif np.ptp(active) < 0.1:
            fault = (
                "is nearly dead: it barely varies, and a huge weight makes up for that"
            )
        else:
            continue
        problems.append(
            f"neuron{h + 1} {fault}. Its parameters are not identified and their "
            "standard errors mean little. Use fewer neurons, or SplineSAR."
        )
    return [IdentificationWarning(problem) for problem in problems]


def neuron_test(null: NetworkLikelihood, theta: Array, bias: Array) -> HypothesisTest:
    """The score test for the leading principal components of random neurons.

    The neurons are fixed before y is seen, so the test is valid although
    gamma is not identified under the null (Lee, White and Granger, "Testing for
    neglected nonlinearity in time series models").
    """
    n, x = len(null.y), null.linear[:, :-1]
    rng = np.random.default_rng(0)
    ordered = null.z[np.lexsort(null.z.T)][:: n // _SEARCH_ROWS + 1]
    neurons = random_neurons(ordered, bias, 200, rng)
    spans = np.array_split(np.arange(n), n // _SEARCH_ROWS + 1)
    gram, along = np.zeros((200, 200)), np.zeros((null.k, 200))
    for rows in spans:
        f = network.activations(null.z[rows], neurons)
        gram, along = gram + f.T @ f, along + x[rows].T @ f
    values, vectors = np.linalg.eigh(gram - along.T @ along / n)
    count = min(
        int(np.sum(values > max(1e-3 * values[-1], 1e-9 * n))), 12, max(1, n // 20)
    )
    if not count:
        return HypothesisTest(_TEST, _NULL, "LM", 0, 1, "no bend is possible")
    vectors = vectors[:, -count:]
    extra = np.vstack(
        [network.activations(null.z[r], neurons) @ vectors for r in spans]
    )
    extra -= x @ (along @ vectors) / n
    psi = null.density(theta).derivatives(null.residuals(theta))[0]
    added = extra * (psi * np.exp(-theta[-2]))[:, None]
    info, size = null.expected_information(theta, extra), len(theta)
    slopes = invert_information(info[:size, :size])[0] @ info[:size, size:]
    # Each unit's efficient score. Their own spread is the variance, so the test
    # trusts neither the density nor equal variances.
    efficient = (added - null.scores(theta)[0] @ slopes)[
        np.argsort(null.y, kind="stable")
    ]
    inverse = invert_information(efficient.T @ efficient)[0]
    statistic = float(added.sum(axis=0) @ inverse @ added.sum(axis=0))
    if n > _SEARCH_ROWS:
        return chi_square_test(_TEST, _NULL, "LM", statistic, count)
    # In small samples that ratio is lighter-tailed than chi-square.
    flipped = np.vstack(
        [rng.choice([-1.0, 1.0], (111, n)) @ efficient for _ in range(9)]
    )
    pvalue = upper_tail(statistic, row_variances(flipped, inverse))
    return HypothesisTest(
        _TEST, _NULL, "LM", statistic, pvalue, "999 sign flips", count
    )
