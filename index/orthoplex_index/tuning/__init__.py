"""Fitting an index to its data: parameters, calibration, and when to do either again."""
