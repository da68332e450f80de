"""What terms mean: numbers, dates and strings, and how they compare."""
