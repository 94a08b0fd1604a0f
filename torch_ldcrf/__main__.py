from torch_ldcrf.cli import run

run()
