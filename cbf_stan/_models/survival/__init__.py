"""Proportional hazards models. They are regressions, and share all but their likelihood with `glm`."""
