"""Where limits and news of the grid come in."""
