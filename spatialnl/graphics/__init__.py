"""Plots and printed tables. Matplotlib loads on first use."""
