"""Signs that data are not what they were taken for. These checks take arrays, and only warn."""
