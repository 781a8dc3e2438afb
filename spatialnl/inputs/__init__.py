"""One reader each for tables, labels, periods and coordinates, however spelt."""
