"""Tokens and certificates change under a running worker, and a wrong setting is named."""

import shutil
import signal

import pytest

from pilotglm import UsageError, WorkerError
from pilotglm_worker.serving.access import Access
from tests.commands import addresses, run, wait_until
from tests.data import binomial
from tests.keys import with_tls


def test_tokens_are_added_and_revoked_and_a_broken_file_changes_nothing(shards, start, tmp_path):
    def is_admitted(token):
        (tmp_path / "token").write_text(token)
        try:
            return (
                binomial("y ~ x1", workers=worker.address, token_file=tmp_path / "token").rows > 0
            )
        except WorkerError as error:
            assert (error.code, error.retryable) == ("access", False)
            return False

    (tokens := tmp_path / "tokens").write_text("alice first-secret\n")
    (worker,) = start([shards[0], "--tokens", tokens], env={"PILOTGLM_TOKEN": "of-a-client"})
    assert list(map(is_admitted, ["first-secret", "second", "of-a-client"])) == [True, False, False]
    tokens.write_text("bob second  # since May\n")
    assert list(map(is_admitted, ["first-secret", "second"])) == [False, True]
    for harm in (
        lambda: tokens.write_text("lone-secret"),
        lambda: tokens.write_text(""),
        tokens.unlink,
    ):
        harm()
        assert list(map(is_admitted, ["lone-secret", "second"])) == [False, True]
    worker.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "SIGHUP" in worker.log.read_text())
    log = worker.log.read_text()
    assert is_admitted("second") and "kept the old tokens" in log and "secret" not in log
    assert "caller=alice" in log and "caller=bob" in log


@pytest.mark.parametrize("text", ["a b c", "a t\nb t", "# nobody", "a/b t"])
def test_a_faulty_file_of_tokens_stops_the_start(text, tmp_path):
    (tmp_path / "tokens").write_text(text)
    with pytest.raises(UsageError, match="tokens"):
        Access(tokens=tmp_path / "tokens")


def test_an_expired_certificate_counts_as_broken(keys):
    with pytest.raises(UsageError, match="has expired"):
        Access(keys / "expired.crt", keys / "expired.key")


def test_certificates_are_replaced_and_half_a_pair_changes_nothing(shards, keys, start, tmp_path):
    def install(name, *endings):
        for ending in endings:
            shutil.copy(keys / f"{name}.{ending}", tmp_path / "draft")
            (tmp_path / "draft").replace(tmp_path / f"worker.{ending}")

    def rows(authority):
        identity = {"tls_cert": keys / "master.crt", "tls_key": keys / "master.key"}
        return binomial("y ~ x1", workers=worker.address, tls_ca=keys / authority, **identity).rows

    install("worker", "crt", "key")
    (worker,) = start([shards[0], *with_tls(tmp_path), "--tls-client-ca", keys / "ca.crt"])
    install("stranger", "crt")
    wait_until(lambda: "kept the old certificates" in worker.log.read_text())
    assert rows("ca.crt") == 20_000
    install("stranger", "key")
    wait_until(lambda: "reloaded the certificates" in worker.log.read_text())
    assert rows("rogue.crt") == 20_000 and 'caller="CN=master"' in worker.log.read_text()


@pytest.mark.slow
def test_each_wrong_tls_setting_is_named_without_waiting(shards, keys, start, workers):
    (worker,) = start([shards[0], *with_tls(keys), "--tls-client-ca", keys / "ca.crt"])
    by_name, trusting = (
        worker.address.replace("127.0.0.1", "localhost"),
        {"tls_ca": keys / "ca.crt"},
    )
    stranger = {"tls_cert": keys / "stranger.crt", "tls_key": keys / "stranger.key"}
    for address, settings, cause in [
        (by_name, {}, "It uses TLS. Give --tls-ca"),
        (worker.address, {"tls_ca": keys / "rogue.crt"}, "was not signed by --tls-ca"),
        (by_name, trusting, "is not for localhost"),
        (worker.address, trusting, "Give --tls-cert and --tls-key"),
        (worker.address, trusting | stranger, "does not accept the certificate"),
        (addresses(workers)[0], trusting, "does not use TLS"),
    ]:
        with pytest.raises(WorkerError, match=cause) as refused:
            binomial("y ~ x1", workers=address, timeout=600, **settings)
        assert (refused.value.code, refused.value.retryable) == ("access", False)
    assert "Give --tls-ca" in run("status", "--workers", by_name, expect=1).stdout
