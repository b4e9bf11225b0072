"""The cache of compiled code follows the sources."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from lrbayes._kernels import jit

CALLEE = """
from toy._kernels.jit import loop
from toy._priors import SCALE

@loop
def scaled(x):
    return SCALE * x + {shift}
"""
CALLER = """
from toy._kernels.callee import scaled
from toy._kernels.jit import kernel

@kernel
def run(x):
    return scaled(x)
"""
SCRIPT = "from toy._kernels.caller import run; print(run(1), len(run.stats.cache_hits))"


def test_cached_code_is_reused_until_a_callee_or_a_constant_is_edited(tmp_path):
    kernels = tmp_path / "toy" / "_kernels"
    kernels.mkdir(parents=True)
    shutil.copy(jit.__file__, kernels)
    (kernels / "caller.py").write_text(CALLER)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def result_and_cache_hits(scale, shift):
        (kernels / "callee.py").write_text(CALLEE.format(shift=shift))
        (kernels.parent / "_priors.py").write_text(f"SCALE = {scale}")
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert result_and_cache_hits(scale=2, shift=0) == ["2", "0"]
    assert result_and_cache_hits(scale=2, shift=0) == ["2", "1"]
    assert result_and_cache_hits(scale=2, shift=5) == ["7", "0"]
    assert result_and_cache_hits(scale=3, shift=5) == ["8", "0"]


def test_kernels_import_no_code_or_constant_that_the_digest_misses():
    sources = "".join(path.read_text() for path in Path(jit.__file__).parent.glob("*.py"))
    imported = set(re.findall(r"(?:from|import) (lrbayes\S*)", sources))
    outside = {module for module in imported if not module.startswith("lrbayes._kernels")}
    assert outside == {"lrbayes._core.types", "lrbayes._priors"}
