"""The results classes, and what they print."""
