"""Evaluation, reports, summaries and discovery. They take data and parts, and never a head."""
