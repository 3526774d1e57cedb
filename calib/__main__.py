"""Runs the command line, for `python -m calib`."""

from calib.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
