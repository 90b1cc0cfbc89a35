"""Small dense problems."""
