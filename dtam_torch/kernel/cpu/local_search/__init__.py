"""The local search of `recover`, on a stored matrix."""
