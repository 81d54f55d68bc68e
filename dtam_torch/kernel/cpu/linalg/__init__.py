"""Dense linear algebra for the kernels."""
