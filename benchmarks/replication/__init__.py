"""Published results, and other programs' answers."""
