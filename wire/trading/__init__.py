"""The demand and offer protocol, by which sites trade quota."""
