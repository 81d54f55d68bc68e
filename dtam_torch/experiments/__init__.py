"""Private: the paper's three experiments, which `dtam experiment` runs."""
