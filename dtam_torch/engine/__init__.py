"""What runs the steps: the plan of a call, the loop, stopping and exact gradients."""
