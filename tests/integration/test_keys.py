"""Each kind of key either completes a fit, or is refused at once by name."""

import shutil
import subprocess

import pytest

from pilotglm import UsageError
from tests.commands import spawn
from tests.data import binomial

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="no openssl")
CURVE = "ec -pkeyopt ec_paramgen_curve:"
USABLE = [f"{CURVE}P-256", f"{CURVE}P-384", "rsa:2048"]
UNUSABLE = ["ed25519", "ed448", f"{CURVE}P-521", f"{CURVE}secp256k1", "rsa-pss"]


@pytest.fixture
def issue(tmp_path):
    """Makes a key of that kind, and a certificate from the authority in ca.crt."""

    def request(name, kind, *more):
        command = f"openssl req -x509 -newkey {kind} -nodes -subj /CN={name} -keyout {name}.key"
        subprocess.run(
            [*command.split(), "-out", f"{name}.crt", *more],
            cwd=tmp_path,
            check=True,
            capture_output=True,
        )
        return tmp_path / f"{name}.crt", tmp_path / f"{name}.key"

    def issue(name, kind, purpose):
        notes = "basicConstraints=CA:FALSE", "subjectAltName=DNS:localhost"
        added = (x for each in (*notes, f"extendedKeyUsage={purpose}") for x in ("-addext", each))
        return request(name, kind, "-CA", "ca.crt", "-CAkey", "ca.key", *added)

    request("ca", USABLE[0])
    return issue


@pytest.mark.sweep
@pytest.mark.parametrize("kind", USABLE)
def test_a_usable_key_serves_either_side(shards, start, issue, tmp_path, kind):
    (cert, key), authority = issue("worker", kind, "serverAuth"), tmp_path / "ca.crt"
    flags = ["--tls-cert", cert, "--tls-key", key, "--tls-client-ca", authority]
    (worker,) = start([shards[0], "--listen", "localhost:0", *flags])
    cert, key = issue("master", kind, "clientAuth")
    fit = binomial("y ~ x1", workers=worker.address, tls_ca=authority, tls_cert=cert, tls_key=key)
    assert fit.rows == 20_000


@pytest.mark.sweep
@pytest.mark.parametrize("kind", UNUSABLE)
def test_any_other_is_refused_by_either_side(shards, workers, issue, tmp_path, kind):
    cert, key = issue("own", kind, "serverAuth,clientAuth")
    flags = ["--listen", "127.0.0.1:0", "--tls-cert", cert, "--tls-key", key]
    refusal = spawn("worker", "--data", shards[0], *flags, expect=2, timeout=20).stderr
    assert f"gRPC cannot use --tls-key {key}" in refusal and "listening" not in refusal
    security = {"tls_ca": tmp_path / "ca.crt", "tls_cert": cert, "tls_key": key}
    with pytest.raises(UsageError, match="gRPC cannot use --tls-key"):
        binomial("y ~ x1", workers=workers[0].address, timeout=1, **security)


def test_a_weak_key_and_a_strangers_key_are_called_that(issue, tmp_path):
    cert, key = issue("weak", "rsa:1024", "clientAuth")
    other, _ = issue("other", USABLE[0], "clientAuth")
    options = {"workers": "127.0.0.1:1", "tls_ca": tmp_path / "ca.crt"}
    with pytest.raises(UsageError, match="needs 2,048 bits"):
        binomial("y ~ x1", tls_cert=cert, tls_key=key, **options)
    with pytest.raises(UsageError, match="another certificate's"):
        binomial("y ~ x1", tls_cert=other, tls_key=tmp_path / "ca.key", **options)
