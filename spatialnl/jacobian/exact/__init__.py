"""The exact back ends: dense, sparse, and for a W without cycles."""
