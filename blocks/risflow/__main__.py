"""``python -m risflow`` is the ``risflow`` command."""

from risflow.cli.main import main

if __name__ == "__main__":
    main()
