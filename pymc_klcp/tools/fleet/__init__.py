"""One model over many streams, night after night."""
