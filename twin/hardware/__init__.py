"""Other kinds of air: recordings, live radios, and the surface's controller."""
