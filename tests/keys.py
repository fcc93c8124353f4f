"""Two authorities, certificates that they signed, and tokens."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

TOKEN = "s3cret-token-for-tests"


def make_keys(folder):
    issued = {}
    for name, issuer in (
        ("ca", "ca"),
        ("rogue", "rogue"),
        ("worker", "ca"),
        ("master", "ca"),
        ("expired", "ca"),
        ("stranger", "rogue"),
    ):
        key = issued[name] = ec.generate_private_key(ec.SECP256R1())
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
        now -= 3 * day * (name == "expired")
        names = [x509.Name.from_rfc4514_string(f"CN={each}") for each in (issuer, name)]
        certificate = (
            x509.CertificateBuilder(
                *names, key.public_key(), x509.random_serial_number(), now - day, now + day
            )
            .add_extension(x509.BasicConstraints(name == issuer, None), True)
            .add_extension(
                x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]),
                False,
            )
            .sign(issued[issuer], hashes.SHA256())
        )
        pem = serialization.Encoding.PEM
        (folder / f"{name}.crt").write_bytes(certificate.public_bytes(pem))
        private = key.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        (folder / f"{name}.key").write_bytes(private)
    (folder / "token").write_text(TOKEN + "\n")
    (folder / "wrong").write_text(TOKEN[:-1])
    return folder


def with_tls(keys):
    return ["--tls-cert", keys / "worker.crt", "--tls-key", keys / "worker.key"]
