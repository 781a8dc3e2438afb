"""Helpers that know nothing of spatial models."""
