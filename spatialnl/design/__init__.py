"""From a formula and a frame to checked matrices, and their slopes by variable."""
