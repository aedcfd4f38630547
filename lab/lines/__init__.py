"""What stands in the legs of a tunnel, to slow or break them."""
