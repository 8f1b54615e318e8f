"""`python -m ldag` is the `ldag` command."""

from ldag.workflows.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
