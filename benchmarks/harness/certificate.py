"""One certificate for every end of a benchmark's links, which is also its own authority."""

import subprocess
from pathlib import Path

from wadc.site.tls import Tls


def certificate_for(folder, *addresses):
    pem, key = Path(folder, "all.pem"), Path(folder, "all.key")
    names = ",".join(f"IP:{address}" for address in addresses)
    command = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 90 -subj /CN=benchmark"
    more = ["-addext", f"subjectAltName={names}", "-out", pem, "-keyout", key]
    subprocess.run([*command.split(), *more], check=True, capture_output=True)
    return Tls(certificate=pem, key=key, authority=pem)
