"""PSARANN, after Wang and Andrews."""
