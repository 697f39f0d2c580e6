"""Tuned scoring of replicates against draws, for particular likelihoods."""
