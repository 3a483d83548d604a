"""`python -m planner` is the `pump-planner` command."""

from planner.cli import main

if __name__ == "__main__":
    main()
