"""Linear response: Sternheimer's equation, and what is built on it."""
