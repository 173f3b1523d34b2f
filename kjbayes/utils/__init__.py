"""Small tools that every package shares."""
