"""Newton's method for a lag with several coefficients: a spline, or several terms."""
