"""The search for stretches in which a counter was probably broken. `search` has the method."""
