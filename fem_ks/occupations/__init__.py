"""How electrons are shared out among levels."""
