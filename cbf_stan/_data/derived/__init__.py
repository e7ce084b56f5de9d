"""Covariates that are made from the treatment column, and so must change when a patient is put in another arm."""

from .follow import follow_arms, with_planned_arms

__all__ = ["follow_arms", "with_planned_arms"]
