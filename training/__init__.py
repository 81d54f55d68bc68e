"""Training with Lightning. Its interface is `dtam-train`, which needs the [train] extra."""
