"""The choices that make a model, and the process that a fitted set of them is."""
