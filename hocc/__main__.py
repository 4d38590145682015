"""`python -m hocc` is the `hocc` command."""

from hocc.cli.main import main

if __name__ == "__main__":
    main()
