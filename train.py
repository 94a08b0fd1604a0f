"""The same as ``ldcrf train``."""

from torch_ldcrf.cli import run

if __name__ == "__main__":
    run("train")
