"""Nonlinear and linear spatial autoregressive models."""

__version__ = "0.1.0"
