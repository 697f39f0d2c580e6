"""PyTensor operations as NumPy calls that take any batch axes."""
