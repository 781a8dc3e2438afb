"""The model and results classes that every estimator builds on."""
