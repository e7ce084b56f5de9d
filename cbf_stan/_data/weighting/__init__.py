"""Weights for historical patients who differ from the trial's, and the balance that the weights achieve."""
