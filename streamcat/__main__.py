"""Makes `python -m streamcat` the same as `streamcat`."""

from streamcat.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
