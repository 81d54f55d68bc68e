"""Three Numba kernels for the CPU, and the routines that they share. Nothing here is public.

`network` fuses the layers, `steps` serves layers that PyTorch runs, and `exchange_search` is the
local search. Each has a driver, which turns tensors into its arguments.
"""
