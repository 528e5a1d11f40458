"""Derivatives: one mechanism, and a file of rules for each operation."""
