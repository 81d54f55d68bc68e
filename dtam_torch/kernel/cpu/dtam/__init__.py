"""DTAM's iteration, fused or one step at a time."""
