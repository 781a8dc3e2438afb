"""NonlinearSAR: a spline in Wy, by the exact likelihood."""
