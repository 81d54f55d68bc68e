"""Three Numba kernels. Importing this package does not import Numba.

`dtam.network` fuses the layers, `dtam.steps` serves layers that PyTorch runs, and
`local_search.search` is the local search. Each has a driver, which turns tensors into its
arguments.
"""
