"""Sparse LU factors and their selected inverse, in dense blocks."""
