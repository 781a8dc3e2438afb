"""Which neighbours count, in a fit with an aggregate: as a table, and in words."""

import numpy as np
import pandas as pd

from spatialnl.base.protocols import Results
from spatialnl.exceptions import InputError
from spatialnl.graphics.neighbours import plot_weights
from spatialnl.parts.aggregates import CES, SoftMaximum
from spatialnl.parts.terms import AggregateTerm
from spatialnl.results.intervals import half_width
from spatialnl.utils.arguments import check_between, check_count, examples
from spatialnl.utils.linalg import row_variances
from spatialnl.utils.types import Axes, Figure


def _term_of(results: Results) -> AggregateTerm:
    if (term := results.structure.lag_terms.aggregated) is None:
        raise InputError(
            "This fit has no aggregate, so a neighbour's rank does not matter to it. "
            'See aggregation_test(), or fit SAR with aggregate="softmax".'
        )
    return term


def _usual_count(term: AggregateTerm) -> int:
    """The number of neighbours whose rows hold the most links, of those above 1."""
    counts = term.neighbours.counts
    return int(np.bincount(counts, counts * (counts > 1)).argmax())


def neighbour_weights(
    self: Results, neighbours: int | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Each neighbour's weight in a lag with ``aggregate=``, by its rank in y.

    The weight is what a rise of 1 in that neighbour's y adds to the lag, before
    feedback. Under the mean each of k neighbours has rho / k.

    Parameters
    ----------
    neighbours : int, optional
        It averages over the units that have this many. By default it is the number
        that accounts for the most links.
    alpha : float
        Intervals cover 1 - alpha, by the delta method.

    Returns
    -------
    DataFrame
        ``weight``, ``std_err``, ``lower`` and ``upper``, from the lowest neighbour.

    Examples
    --------
    >>> model = snl.SAR.from_formula("CRIME ~ INC", *columbus, aggregate=[0.5])
    >>> (model.fit().neighbour_weights(3).weight > 0.01).tolist()
    [False, True, False]
    """
    check_between("alpha", alpha, 0, 1)
    term, s = _term_of(self), self.structure
    links = term.neighbours
    count = _usual_count(term) if neighbours is None else neighbours
    if check_count("neighbours", count) not in links.counts:
        known = examples(np.unique(links.counts[links.counts > 0]), 12)
        raise InputError(f"No unit has {count} neighbours. Choose from {known}.")
    ranked = links.order(s.y)[links.on_links(links.counts == count)]
    # A row for each rank, and a column for each coefficient.
    gradient = term.link_slopes(s.y)[:, ranked.reshape(-1, count)].mean(axis=1).T
    weight = gradient @ (term.theta * term.aggregate.is_rho)
    cov = s.cov[np.ix_(term.positions, term.positions)]
    std_err = np.sqrt(row_variances(gradient, cov))
    half = half_width(self, alpha, std_err)
    table = {"weight": weight, "std_err": std_err}
    table |= {"lower": weight - half, "upper": weight + half}
    return pd.DataFrame(table, pd.RangeIndex(1, count + 1, name="rank"))


def aggregate_notes(results: Results) -> list[str]:
    """For the summary: what the lag's coefficients mean."""
    if (term := results.structure.lag_terms.aggregated) is None:
        return []
    weight = neighbour_weights(results, None, 0.05).weight.to_numpy()
    by_rank = (
        f"Among {len(weight)} neighbours, a rise of 1 in the lowest adds "
        f"{weight[0]:.2f} to y before feedback, and in the highest {weight[-1]:.2f}: "
        "see plot_neighbours()."
    )
    if isinstance(term.aggregate, SoftMaximum):
        return [f"{_meaning_of_kappa(results, term.aggregate)} {by_rank}"]
    notes = [
        "Each rho_q is the effect of that percentile of the neighbours' y, from the "
        f"lowest at 0 to the highest at 100. They sum to {term.theta.sum():.3f}. "
        + by_rank
    ]
    if (total := np.abs(term.theta).sum()) >= 1:
        notes.append(
            f"The sizes of the rhos sum to {total:.2f}. The fitted y is stable, but "
            "only a sum under 1 ensures that no other equilibrium exists."
        )
    return notes


def _meaning_of_kappa(results: Results, aggregate: SoftMaximum) -> str:
    """The form, and on which side of the mean kappa's interval lies."""
    kappa, (lower, upper) = results.params["kappa"], results.conf_int().loc["kappa"]
    mean = aggregate.mean_at
    form = "CES mean" if isinstance(aggregate, CES) else "soft maximum"
    side = "higher" if kappa > mean else "lower"
    text = (
        f"The lag is rho times the neighbours' {form}. That is their mean at kappa = "
        f"{mean:g}, and nears their maximum as kappa rises, or their minimum as it "
        f"falls. At {kappa:.3g} the {side} neighbours count more"
    )
    if lower <= mean <= upper and not results.estimate.faults:
        text += ", though kappa's 95% interval holds the mean"
    text += "."
    if results.estimate.is_plain_maximum:
        text += ' For its interval, report conf_int(method="profile").'
    return text


def plot_neighbours(
    self: Results,
    ax: Axes = None,
    *,
    neighbours: int | None = None,
    alpha: float = 0.05,
) -> Figure:
    """Plot :meth:`neighbour_weights` beside equal weights, and return the figure.

    Examples
    --------
    >>> model = snl.SAR.from_formula("CRIME ~ INC", *columbus, aggregate="softmax")
    >>> figure = model.fit().plot_neighbours()
    """
    table = self.neighbour_weights(neighbours, alpha)
    return plot_weights(table, self.model.endog_names, alpha, ax)
