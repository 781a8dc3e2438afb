"""What follows from a fit: impacts, curves, prediction and simulation."""
