"""Timings, against peers and across sizes."""
