"""Fitting an index to its data: the choice of parameters, calibration, the audit and drift."""
