"""Signs that data are not what they were taken for, or are too few to fit."""
