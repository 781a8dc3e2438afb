"""The arguments that statsmodels users give to any ``fit``, read in one place."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

from spatialnl.utils import status
from spatialnl.utils.arguments import check_count
from spatialnl.utils.blas import thin_products

_DEFAULTS = {"start_params": None, "maxiter": None, "disp": False}


def takes_optimizer_arguments[Fit: Callable[..., Any]](fit: Fit) -> Fit:
    """Check a ``fit`` method's `start_params` and `maxiter`, and act on its `disp`.

    A fit that solves directly, or covers the whole range of its search, has no use for
    the first two. It should name all three even so, for type checkers cannot see the
    keywords that are added here.
    """
    # Python's own errors would name a base class that users never see.
    fit.__qualname__ = fit.__name__
    signature = inspect.signature(fit)
    added = [name for name in _DEFAULTS if name not in signature.parameters]

    @functools.wraps(fit)
    def fitting(self: Any, *args: Any, **kwargs: Any) -> Any:
        given = {name: kwargs.get(name) for name in _DEFAULTS}
        kwargs = {name: value for name, value in kwargs.items() if name not in added}
        if given["start_params"] is not None:
            self._read_params(given["start_params"], "start_params")
        if given["maxiter"] is not None:
            check_count("maxiter", given["maxiter"])
        with thin_products(self.exog.shape):
            results = self._fit_with(lambda model: fit(model, *args, **kwargs))
        if given["disp"]:
            end = "converged" if results.converged else "did not converge"
            status.erase()
            print(f"{type(self).__name__} by {results.method} {end}.")
        return results

    keyword = inspect.Parameter.KEYWORD_ONLY
    more = [inspect.Parameter(n, keyword, default=_DEFAULTS[n]) for n in added]
    shown = signature.replace(parameters=[*signature.parameters.values(), *more])
    fitting.__signature__ = shown  # type: ignore[attr-defined]
    return cast(Fit, fitting)
