"""Batched QP and least-squares solvers. Nothing here is public."""
