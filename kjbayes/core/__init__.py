"""The core: the mixture, its fitting and its results. Nothing here imports an application."""
