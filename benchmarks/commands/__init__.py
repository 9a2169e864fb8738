"""One module for each benchmark, with a function `main`. `benchmarks.__main__` lists them."""
