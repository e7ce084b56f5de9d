"""Views draw results as figures and pages. They are given all that they show, and run no analysis."""
