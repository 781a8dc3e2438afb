"""The linear family, and geographically weighted regression."""
