"""`python -m jpalt`."""

from jpalt.cli import main

if __name__ == "__main__":
    main()
