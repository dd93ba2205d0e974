"""Authorities and certificates made on the spot with openssl, and stunnel as a TLS peer that shares no code with us."""

import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests import needs
from wadc.site.tls import Tls

NEW_KEY = ["req", "-x509", "-nodes", "-config", "/dev/null", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]


class Authority:
    def __init__(self, folder, name="authority"):
        self.folder, self.name = Path(folder), name
        self.certificate, self._key = self._make(name, 3650, "-addext", "basicConstraints=critical,CA:TRUE")

    def issue(self, name, days=365, address="127.0.0.1", trusting=None):
        """A [tls] table for a host at `address`, which trusts this authority or else the one given."""
        signed = ["-CA", self.certificate, "-CAkey", self._key, "-addext", f"subjectAltName=IP:{address}"]
        certificate, key = self._make(f"{self.name}-{name}", days, *signed)
        return Tls(certificate=certificate, key=key, authority=(trusting or self).certificate)

    def _make(self, name, days, *more):
        certificate, key = self.folder / f"{name}.pem", self.folder / f"{name}.key"
        files = ["-out", certificate, "-keyout", key, "-subj", f"/CN={name}", "-days", str(days)]
        subprocess.run([needs.program("openssl"), *NEW_KEY, *files, *more], check=True, capture_output=True)
        return certificate, key


@contextmanager
def stunnel(tls, to_port, *, client):
    """Gives its port. A client takes plain TCP and speaks TLS to `to_port`, and a server does the reverse."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings, log = (tls.key.with_suffix(f".{port}.{ending}") for ending in ("conf", "log"))
    lines = ["foreground = yes", "syslog = no", "debug = 6", "[link]", f"client = {'yes' if client else 'no'}"]
    lines += [f"accept = 127.0.0.1:{port}", f"connect = 127.0.0.1:{to_port}", "verifyChain = yes"]
    lines += [f"cert = {tls.certificate}", f"key = {tls.key}", f"CAfile = {tls.authority}"]
    settings.write_text("\n".join([*lines, ""]))
    with log.open("w") as file, subprocess.Popen([needs.program("stunnel4"), settings], stderr=file) as process:
        try:
            while f":{port:04X} 00000000:0000 0A" not in Path("/proc/net/tcp").read_text():  # listening
                assert process.poll() is None, log.read_text()
                time.sleep(0.01)
            yield port
        finally:
            process.kill()
