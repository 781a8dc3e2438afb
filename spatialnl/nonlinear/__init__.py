"""Models with a nonlinear lag or a nonlinear trend."""
