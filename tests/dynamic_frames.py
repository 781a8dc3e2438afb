"""Dynamic panels with a known truth, and the dense textbook form of their equation."""

import numpy as np
import pandas as pd
from helpers import standardize
from long_frames import PANEL, W, annihilator, dummies, stacked
from scipy import optimize

import spatialnl as snl

FORMULA = "y ~ x1 + x2"


def draw(w=W, periods=7, f=0.3, tau=0.4, eta=-0.1, seed=0, present=None, spread=1.0):
    """Shuffled rows after a burn-in. `present(unit, t)` says when a unit exists."""
    rng, n = np.random.default_rng(seed), w.shape[0]
    lag = f if callable(f) else lambda u: f * u
    level, y, wy, parts = rng.normal(size=n), np.zeros(n), np.zeros(n), []
    for t in range(-15, periods):
        units = np.arange(n)
        units = units[present(units, max(t, 0))] if present else units
        if t == -15 or (present and t > 0):
            now = standardize(w[units][:, units])
        x1, x2, e = rng.normal(size=(3, n))[:, units]
        x1, e = x1 + level[units] / 2, e * (spread(t) if callable(spread) else spread)
        shift = tau * y[units] + eta * wy[units] + x1 - x2 + level[units] + e
        shift += rng.normal(0, 0.5)
        guess = y[units]
        for _ in range(60):
            guess, last = lag(now @ guess) + shift, guess
            if np.abs(guess - last).max() < 1e-14:
                break
        y[units], wy[units] = guess, now @ guess
        frame = {"unit": units, "year": 2000 + t, "x1": x1, "x2": x2, "y": y[units]}
        parts += [pd.DataFrame(frame)] if t >= 0 else []
    data = pd.concat(parts, ignore_index=True)
    data["size"] = rng.lognormal(0, 0.4, len(data))
    return data.sample(frac=1, random_state=seed)


def turnover(unit, t):
    """A fifth of the units enter late, and a fifth leave early."""
    return ~((unit % 5 == 0) & (t < 2)) & ~((unit % 5 == 1) & (t > 4))


def fit(data, kind=snl.SAR, formula=FORMULA, w=W, how=(), **options):
    options = {"panel": PANEL, "effects": "both", "dynamic": True} | options
    return kind.from_formula(formula, data, w, **options).fit(**dict(how))


class Dense:
    """All the rows of `data`, of which M zeroes those without a last period."""

    def __init__(self, data, w, x, effects=PANEL, more=(), root=None, operators=None):
        unit, year = data.unit.to_numpy(), data.year.to_numpy()
        self.y, self.x, self.year = data.y.to_numpy(), np.asarray(x), year
        self.w = stacked(data, w)
        self.shift = 1.0 * (np.equal.outer(unit, unit) & np.equal.outer(year - 1, year))
        self.operators = operators or [self.w, self.shift, self.shift @ self.w]
        self.of_lag = slice(-len(self.operators), None)
        self.counted = self.shift.any(axis=1)
        self.root = np.ones(len(unit)) if root is None else np.asarray(root)
        parts = [dummies(data, *effects), np.eye(len(unit))[:, ~self.counted], *more]
        self.m = annihilator(self.root[:, None] * np.hstack(parts))
        z = np.column_stack([self.x, *(a @ self.y for a in self.operators)])
        self.z, self.t = (self.m @ (self.root * v.T).T for v in (z, self.y))

    def feedback(self, params):
        lag = sum(
            p * a for p, a in zip(params[self.of_lag], self.operators, strict=True)
        )
        k = np.linalg.inv(np.eye(len(lag)) - lag)
        return [self.root[:, None] * (a @ k) / self.root for a in self.operators]

    def variances(self, e, by_period):
        if not by_period:
            return np.full(len(e), e @ e / np.trace(self.m))
        periods = np.equal.outer(self.year, np.unique(self.year[self.counted])) * 1.0
        q = periods.T @ self.m**2 @ periods
        return periods @ np.linalg.solve(q, periods.T @ e**2)

    def score(self, params, by_period=False):
        e = self.t - self.z @ params
        variances = self.variances(e, by_period)
        traces = [variances @ np.sum(self.m * h.T, 1) for h in self.feedback(params)]
        return self.z.T @ e - np.append(np.zeros(self.x.shape[1]), traces)

    def solve(self, by_period=False):
        start = np.linalg.lstsq(self.z, self.t, rcond=None)[0]
        return optimize.root(self.score, start, (by_period,), tol=1e-12).x

    def covariance(self, params):
        e, df = self.t - self.z @ params, np.trace(self.m)
        scale, mh = e @ e / df, [self.m @ h for h in self.feedback(params)]
        c = np.array([np.trace(a) for a in mh])
        square = np.array([[np.sum(a * b.T) for b in mh] for a in mh])
        variance = scale * self.z.T @ self.z
        variance[self.of_lag, self.of_lag] += scale**2 * (
            square - 2 * np.outer(c, c) / df
        )
        steps = 1e-6 * np.eye(len(params))
        moves = [self.score(params + h) - self.score(params - h) for h in steps]
        bread = np.linalg.inv(np.transpose(moves) / 2e-6)
        return bread @ variance @ bread.T
