"""The version of the package. Raise it with any change to a result."""

VERSION = "0.7.0"
