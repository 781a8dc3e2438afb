"""The approximate back end. It imports numba, which small problems never need."""
