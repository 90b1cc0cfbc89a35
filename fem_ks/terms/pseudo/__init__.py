"""The terms that act through atomic projectors."""
