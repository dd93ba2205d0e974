import numba

from wadc.support.jit import when_compiling


def test_only_the_first_compilation_is_told():
    told = []
    when_compiling(lambda: told.append(1))
    assert not told
    assert [numba.njit(lambda: 1)(), numba.njit(lambda: 2)()] == [1, 2] and told == [1]
