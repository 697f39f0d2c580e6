"""What the method asks of any posterior, and the helpers that samplers and families share."""
