"""Simulation designs, and the running and reporting of a study."""
