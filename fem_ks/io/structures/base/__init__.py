"""What all readers of structures share."""
