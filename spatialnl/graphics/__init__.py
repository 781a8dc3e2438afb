"""Plots. Matplotlib loads on first use."""
