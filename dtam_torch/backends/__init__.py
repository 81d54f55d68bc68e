"""The numerical work behind the steps. Nothing here is public."""
