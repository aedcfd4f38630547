"""The kinds of profile, and the values that they are made of."""
