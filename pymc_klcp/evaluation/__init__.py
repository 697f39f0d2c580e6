"""A model's graphs as batched densities, gradients and simulators."""
