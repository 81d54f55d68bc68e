"""Sparse deconvolution of long signals, in overlapping windows."""
