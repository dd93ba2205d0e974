import subprocess
import time

import pytest

from tests.certificates import Authority
from wadc.support.errors import BadInput
from wadc.support.tls import load_credentials


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("tls"))


@pytest.mark.parametrize("days", [10, 20_000])  # dates from 2050 on have another form
def test_it_knows_when_the_certificates_end(authority, days):
    ends_s = load_credentials(authority.issue("gateway", days)).ends_s
    assert [(end_s - time.time()) / 86_400 for end_s in ends_s.values()] == pytest.approx([days, 3650], abs=0.01)


def test_a_file_that_cannot_serve_is_named_with_its_key(authority, tmp_path):
    tls, other, locked, cut = authority.issue("a"), authority.issue("b"), tmp_path / "locked.key", tmp_path / "cut.pem"
    subprocess.run(
        ["openssl", "pkey", "-in", tls.key, "-aes128", "-passout", "pass:secret", "-out", locked], check=True
    )
    lines = tls.certificate.read_text().splitlines(keepends=True)
    cut.write_text("".join(lines[:2] + lines[-1:]))
    for key, path, words in [
        ("certificate", tmp_path / "none", "No such file"),
        ("certificate", cut, "no sound certificate"),
        ("authority", tls.key, "no sound certificate"),
        ("key", tmp_path / "none", "No such file"),
        ("key", tls.certificate, "no private key"),
        ("key", other.key, "mismatch"),
        ("key", locked, "passphrase"),
    ]:
        with pytest.raises(BadInput, match=rf"\[tls\] {key}: {path}.*{words}"):
            load_credentials(tls.model_copy(update={key: path}))
