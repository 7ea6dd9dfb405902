"""Downloads over https, from a loopback server whose certificate is made for these tests."""

import shutil
import ssl
import subprocess
import sys

import pytest

from tests.price_data.prices.download.helpers import expected, failure, get
from tests.price_data.prices.download.server import TOKEN, Server

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs the openssl command")


def make_certificate(folder):
    folder.mkdir()
    request = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 "
        f"-keyout key -out certificate.pem -subj /CN={folder.name} "
        "-addext subjectAltName=IP:127.0.0.1 -addext extendedKeyUsage=serverAuth"
    )
    subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
    return folder / "certificate.pem"


@pytest.fixture
def certificate(server, tmp_path, monkeypatch):
    """The certificate of a server that stands in for ENTSO-E, and that nobody trusts yet."""
    certificate = make_certificate(tmp_path / "company")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, certificate.with_name("key"))
    with Server(tls) as secure:
        monkeypatch.setenv("MARKETSIM_ENTSOE_URL", f"{secure.address}/entsoe")
        yield certificate
        secure.shutdown()


def test_an_unknown_certificate_is_refused_at_once_and_the_remedy_works(
    certificate, monkeypatch, wall
):
    message = failure("entsoe")
    assert "does not trust" in message and "set SSL_CERT_FILE" in message
    assert TOKEN not in message and wall.pauses == []
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    assert get("entsoe").rows.rows() == expected()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can be given another store")
def test_the_systems_certificates_count_beside_those_of_the_variable(
    certificate, monkeypatch, tmp_path
):
    subprocess.run(["openssl", "rehash", certificate.parent], check=True)
    monkeypatch.setenv("SSL_CERT_DIR", str(certificate.parent))
    monkeypatch.setenv("SSL_CERT_FILE", str(make_certificate(tmp_path / "other")))
    assert get("entsoe").rows.rows() == expected()


@pytest.mark.parametrize(("name", "cause"), [("absent.pem", "No such file"), ("key", "it has no")])
def test_a_file_without_certificates_is_named(certificate, monkeypatch, name, cause):
    monkeypatch.setenv("SSL_CERT_FILE", str(file := certificate.with_name(name)))
    assert failure("entsoe").startswith(f"SSL_CERT_FILE: {file} cannot be used ({cause}")
