"""Measurements and long studies. Run each from the checkout, as in `python -m bench.peers`."""
