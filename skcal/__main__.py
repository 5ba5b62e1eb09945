"""``python -m skcal`` is the ``skcal`` command."""

from skcal.cli import main

if __name__ == "__main__":
    main()
