"""The entry for `python -m tofrecon`, which runs the command line."""

from tofrecon.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
