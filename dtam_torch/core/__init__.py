"""The data that every solver works on: problems, states, batches and supports."""
