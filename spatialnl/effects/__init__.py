"""What follows from f and g: equilibria, impacts, prediction and simulation."""
