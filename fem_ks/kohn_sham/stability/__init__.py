"""Cheap tests of whether a lower state is near."""
