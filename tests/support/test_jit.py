import subprocess
import sys

import numba

from wadc.support.jit import when_compiling


def test_only_the_first_compilation_is_told():
    told = []
    when_compiling(lambda: told.append(1))
    assert not told
    assert [numba.njit(lambda: 1)(), numba.njit(lambda: 2)()] == [1, 2] and told == [1]


def test_the_cache_needs_no_compiler_and_sees_a_change_in_a_function_that_is_called(tmp_path):
    def result(called):
        (tmp_path / "inner.py").write_text(f"from wadc.support.jit import jit\ninner = jit(lambda: {called})")
        code = "import sys, outer; print(outer.outer(), 'numba.np.linalg' in sys.modules)"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, text=True).split()

    (tmp_path / "outer.py").write_text("from inner import inner, jit\nouter = jit(lambda: inner())")
    assert result(1) == ["1", "True"]
    assert result(1) == ["1", "False"]
    assert result(2) == ["2", "True"]
