"""The model classes that every estimator builds on, and their arguments."""
