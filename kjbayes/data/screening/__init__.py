"""The search for stretches in which a counter was probably broken. `stretches` has the method."""
