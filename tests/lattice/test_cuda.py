"""What can be shown about the CUDA kernels without a GPU, beside the contract in test_backends."""

import os
import subprocess
import sys

import pytest
import torch

from torch_ldcrf.choices import BACKENDS
from torch_ldcrf.lattice.backends.self_check import kernels_work

pytest.importorskip("triton")

COMPILE = """
import re, sys, torch, triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type
from enumeration import make_case
from torch_ldcrf.lattice.backends import Sweep, cuda

done = set()

def compile_instead(self, kernel, grid, *arguments, **constants):
    constants["LOCAL"] = self.has_local
    signature = dict(zip(kernel.arg_names, map(mangle_type, arguments)))
    signature |= dict.fromkeys(constants, "constexpr")
    if (key := (kernel.__name__, str(signature), str(constants))) not in done:
        done.add(key)
        target = GPUTarget("cuda", int(sys.argv[1]), 32)
        built = triton.compile(ASTSource(kernel, signature, constants), target=target)
        assert built.asm["cubin"]
        assert not re.search(r"\\b(atom|red)\\.|tf32|mma", built.asm["ptx"])

cuda._Launcher.launch = compile_instead
for dtype, local in [(torch.float32, False), (torch.float64, True)]:
    lattice = make_case(0, [20, 20], [3, 2], local=local).lattice(dtype)
    cuda.log_mass(lattice, True, None, torch.ones(2))
    cuda.viterbi(lattice)
    cuda.sweep(lattice, Sweep.BEST_LABELS)
print(*sorted({name for name, _, _ in done}))
"""


@pytest.mark.parametrize("architecture", [80, 90])
def test_every_kernel_compiles_without_atomics_or_tf32(architecture, tmp_path):
    environment = os.environ | {
        "TRITON_INTERPRET": "0",
        "PYTHONPATH": os.path.dirname(os.path.dirname(__file__)),
    }
    (script := tmp_path / "build.py").write_text(COMPILE)
    done = subprocess.run(
        [sys.executable, script, str(architecture)], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["count_edges", "follow_best", "sweep"], done.stderr


def test_the_self_check_passes_and_notices_a_wrong_kernel(monkeypatch):
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kernels_work.cache_clear()
    assert kernels_work(device)
    kernels_work.cache_clear()
    monkeypatch.setattr(BACKENDS["cuda"], "viterbi", lambda lattice: torch.zeros(7).int())
    with pytest.warns(UserWarning, match="using the slower reference") as warned:
        assert [kernels_work(device), kernels_work(device)] == [False, False]
    assert len(warned) == 1
    kernels_work.cache_clear()
