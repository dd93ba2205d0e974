from types import SimpleNamespace

from wadc.support import progress


def test_a_log_gets_a_line_only_now_and_then(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: second)
    monkeypatch.setattr(progress, "time", clock)
    second = 0
    with progress.progress("reading [b]", 100) as advance:
        while (second := second + 1) < 26:
            advance(2)
    assert capsys.readouterr().err == "wadc: reading [b] 22 %\nwadc: reading [b] 44 %\n"
