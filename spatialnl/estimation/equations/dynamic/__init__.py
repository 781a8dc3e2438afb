"""Dynamic panels: the estimating equation, its traces, root and covariance.

    y_t = f(W y_t) + tau y_(t-1) + eta W y_(t-1) + X_t b + effects + u_t.

Read `point.py` first, for the equation and the notation. `equation.py` solves it, and
`covariance.py` works at its root. Its right side needs the errors' variances, from
`variances.py`, and traces, from `traces.py` or in a balanced panel from `balanced.py`.
"""
