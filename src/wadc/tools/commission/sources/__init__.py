"""Tools for PMUs and PDCs: `wadc probe`, `wadc decode` and `wadc check --live`."""
