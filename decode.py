"""The same as ``ldcrf decode``."""

from torch_ldcrf.cli import run

if __name__ == "__main__":
    run("decode")
