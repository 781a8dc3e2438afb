"""The pieces that estimators are built from."""
