"""IAM logins, against a stand-in on loopback that checks them with botocore's own signer."""

import json
import logging
import os
import socket
import ssl
import struct
import sys
import threading
from contextlib import closing, suppress

import pytest
from botocore.auth import SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from tests.support.secured import make_certificate
from tickspill.core.errors import UsageError
from tickspill.ingest.kafka import logins
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.client import KafkaUnavailableError, client_options
from tickspill.ingest.settings import KafkaSettings

KEYS = {
    "AWS_ACCESS_KEY_ID": "AKIDEXAMPLE",
    "AWS_SECRET_ACCESS_KEY": "made-up-secret",
    "AWS_SESSION_TOKEN": "made-up/session+token=",
}
REGION = "eu-west-2"
METADATA, HANDSHAKE, VERSIONS, AUTHENTICATE = 3, 17, 18, 36
IAM = {"security_protocol": "SASL_SSL", "sasl_mechanism": "AWS_MSK_IAM"}


@pytest.fixture(autouse=True)
def nothing_of_this_machine(monkeypatch, tmp_path):
    """botocore finds these keys or none, and has nowhere else to ask."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    files = ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "AWS_CREDENTIAL_FILE", "BOTO_CONFIG")
    (tmp_path / "empty").touch()
    variables = dict.fromkeys(files, str(tmp_path / "empty")) | KEYS
    for name, value in (variables | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("AWS_REGION", REGION)
    logins.aws_session.cache_clear()
    yield
    logins.aws_session.cache_clear()


def is_signed(login):
    signer = SigV4QueryAuth(Credentials(*KEYS.values()), "kafka-cluster", REGION, expires=900)
    request = AWSRequest("GET", f"https://{login['host']}/?Action=kafka-cluster%3AConnect")
    request.context["timestamp"] = login["x-amz-date"]
    signer._modify_request_before_signing(request)  # `add_auth` would take the present time
    text = signer.string_to_sign(request, signer.canonical_request(request))
    return login["x-amz-signature"] == signer.signature(text, request)


def serve(listener):
    """Version 1 of each request, as Kafka's protocol guide has it."""
    with suppress(OSError), listener.accept()[0] as peer, peer.makefile("rb") as stream:
        while request := stream.read(int.from_bytes(stream.read(4))):
            key, _, number, name_size = struct.unpack_from(">hhih", request)
            body, answer = request[10 + name_size :], struct.pack(">iii", 0, -1, 0)
            if key == VERSIONS:
                known = (METADATA, 0, 1, HANDSHAKE, 0, 1, AUTHENTICATE, 0, 1)
                answer = struct.pack(">hi9h", 0, 3, *known)
            elif key == HANDSHAKE:
                answer = struct.pack(">hi", 0 if body[2:] == b"AWS_MSK_IAM" else 33, 0)
            elif key == AUTHENTICATE:
                code = 0 if is_signed(json.loads(body[4:])) else 58
                answer = struct.pack(">hhi2sq", code, -1, 2, b"{}", 0)
            peer.sendall(struct.pack(">ii", len(answer) + 4, number) + answer)


@pytest.fixture
def brokers(tmp_path):
    certificate, key = make_certificate(tmp_path, "server")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with context.wrap_socket(socket.create_server(("127.0.0.1", 0)), server_side=True) as listener:
        threading.Thread(target=serve, args=[listener], daemon=True).start()
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        settings = KafkaSettings(bootstrap_servers=address, ssl_cafile=certificate, **IAM)
        with closing(Brokers(settings, threading.Event())) as opened:
            yield opened


def test_a_login_is_signed_as_aws_signs_and_no_secret_is_logged(brokers, caplog):
    caplog.set_level(logging.DEBUG)
    assert brokers.refresh([]) == {}
    assert "made-up" not in caplog.text


def test_a_wrong_key_is_refused(brokers, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-and-wrong")
    with pytest.raises(KafkaUnavailableError, match="kafka-cluster:Connect"):
        brokers.refresh([])


@pytest.mark.parametrize("names", [["AWS_REGION"], list(KEYS)])
def test_what_is_missing_is_named(brokers, monkeypatch, names):
    for name in names:
        monkeypatch.delenv(name)
    with pytest.raises(logins.NoAwsLoginError, match=names[0]):
        brokers.refresh([])


def test_the_region_is_in_a_brokers_name():
    for name in ("b-1.a.b.c2.kafka", "boot-a.c1.kafka-serverless"):
        assert logins.region_of(f"{name}.us-east-2.amazonaws.com") == "us-east-2"


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "botocore", None)
    with pytest.raises(UsageError, match=r"pip install '\.\[msk\]'"):
        client_options(KafkaSettings(**IAM))
