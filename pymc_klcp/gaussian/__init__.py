"""Normal distributions over the parameters: their update, their jumps, and the causes of those."""
