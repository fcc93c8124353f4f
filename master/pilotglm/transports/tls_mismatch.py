"""Finds out why a worker that is up cannot be called. gRPC's own account seldom says."""

import socket
import ssl

from pilotglm.transports.channels import Credentials
from pilotglm_common.settings import Address

_PATIENCE_SECONDS = 1.0
_HOST_MISMATCHES, _UNKNOWN_ISSUERS = (62, 64), (2, 7, 18, 19, 20, 21)  # OpenSSL's codes


def tls_mismatch(credentials: Credentials, address: Address) -> str | None:
    """Shakes hands with the worker, and names the setting that is at fault, if one is."""
    context, given = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), credentials.given
    context.set_alpn_protocols(["h2"])
    host, has_shaken = address.host.strip("[]"), False
    try:
        if given.tls_ca is None:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        else:
            context.load_verify_locations(given.tls_ca)
        if given.tls_cert is not None:
            context.load_cert_chain(given.tls_cert, given.tls_key)
        with (
            socket.create_connection((host, address.port), _PATIENCE_SECONDS) as plain,
            context.wrap_socket(plain, server_hostname=host) as secure,
        ):
            has_shaken = True
            if given.tls_ca is None:
                return "It uses TLS. Give --tls-ca, with the certificate of its authority."
            is_admitted = bool(secure.recv(1))  # TLS 1.3 judges the caller after the handshake
    except ssl.SSLCertVerificationError as error:
        if error.verify_code in _HOST_MISMATCHES:
            return f"Its certificate is not for {host}. Use the name that the certificate has."
        if error.verify_code in _UNKNOWN_ISSUERS:
            return f"Its certificate was not signed by --tls-ca {given.tls_ca}."
        return f"Its certificate is not valid: {error.verify_message}."
    except (ssl.SSLError, ConnectionResetError) as error:
        if given.tls_ca is not None and getattr(error, "reason", "") == "WRONG_VERSION_NUMBER":
            return "It does not use TLS. Leave out --tls-ca."
        is_admitted = not has_shaken
    except OSError:
        return None
    if is_admitted:
        return None
    if given.tls_cert is None:
        return "It admits only callers with a certificate. Give --tls-cert and --tls-key."
    return (
        f"It does not accept the certificate --tls-cert {given.tls_cert}. That may have expired, "
        "or be from another authority than its --tls-client-ca."
    )
