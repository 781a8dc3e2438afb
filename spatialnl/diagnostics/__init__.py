"""Hypothesis tests, and the bootstrap behind them."""
