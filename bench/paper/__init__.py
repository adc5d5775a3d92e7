"""The paper's experiments. `python -m bench.paper` redraws all figures, or those that it names."""
