"""Compiled forms of the solver: `cpu` in Numba, and `gpu` in Triton. Nothing here is public.

`dispatch` chooses between them and the layers. `custom_operator` puts that choice into a graph.
"""
