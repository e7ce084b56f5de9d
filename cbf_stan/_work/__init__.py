"""How work is run: seeds, workers, clusters, checkpoints and atomic files."""
