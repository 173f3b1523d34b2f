"""Seeded simulation studies: ``python -m studies.NAME``, with ``--full`` for the full size."""
