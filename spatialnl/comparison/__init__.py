"""Tables, tests and held-out error across several fits."""
