"""What estimators return, and how it is labelled and printed."""
