"""The fused CPU kernel. Importing this package does not import Numba; `driver` and `loader` do."""
