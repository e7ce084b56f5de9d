"""Counts and estimates, whose posteriors are known exactly at every δ."""
