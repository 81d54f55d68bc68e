"""The layers, fused into one Numba kernel. Nothing here is public."""
