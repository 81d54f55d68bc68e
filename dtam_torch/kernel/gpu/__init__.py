"""DTAM's iteration in Triton. Importing this package does not import Triton.

A layer is three launches: a matrix product for the gradient, `ranking.propose` and
`iteration.refit`. A program works on a few samples, which are the first axis of its tiles.

No program reads what another wrote in the same launch. It reads its own writes only after a
barrier. Every loop has a bound.
"""
