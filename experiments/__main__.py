"""`python -m smdp_experiments` is the `smdp` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
