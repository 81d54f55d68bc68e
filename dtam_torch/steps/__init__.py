"""The four steps of an iteration, and their surrogate gradients. Nothing here is public."""
