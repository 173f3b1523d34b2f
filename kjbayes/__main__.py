"""``python -m kjbayes`` is the `kjbayes` command."""

from kjbayes.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
