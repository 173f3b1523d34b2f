"""Seeded simulation studies. Run each as ``python -m studies.NAME``, with ``--full`` for the published size."""
