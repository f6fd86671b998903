"""python -m tvopt."""

from tvopt.cli import main

if __name__ == "__main__":
    main()
