"""`python -m benchmarks.quick` is the same as `python -m benchmarks quick`."""

from benchmarks.commands.quick import main

if __name__ == "__main__":
    main()
