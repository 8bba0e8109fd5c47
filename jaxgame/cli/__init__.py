"""Spec files and commands."""
