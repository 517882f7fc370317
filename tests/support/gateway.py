"""TLS and a SASL/PLAIN login in front of the test broker, which has neither."""

import socket
import socketserver
import ssl
import struct
import subprocess
import threading
from contextlib import contextmanager, suppress

from tests.support.shared import program

API_VERSIONS, SASL_HANDSHAKE, SASL_AUTHENTICATE = 18, 17, 36
LOGIN_FAILED = 58


def make_certificate(folder, name, password=None):
    """A self-signed certificate for 127.0.0.1, and its key."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = [program("openssl"), "req", "-x509", "-newkey", "ed25519", "-subj", f"/CN={name}"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    command += ["-passout", f"pass:{password}"] if password else ["-nodes"]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


def _read_frame(stream):
    return stream.read(struct.unpack(">i", stream.read(4))[0])


def _framed(body):
    return struct.pack(">i", len(body)) + body


@contextmanager
def gateway(broker, server_files, trusted_client, login):
    """Yield its address. Clients need the trusted certificate and the (user, password)."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*server_files)
    context.load_verify_locations(trusted_client)
    context.verify_mode = ssl.CERT_REQUIRED
    host, port = broker.address.split(":")

    def relay(client, upstream):
        requests, answers, allowed = client.makefile("rb"), upstream.makefile("rb"), False
        while True:
            request = _read_frame(requests)
            key, number = int.from_bytes(request[:2]), request[4:8]
            if key == SASL_HANDSHAKE:
                answer = number + struct.pack(">hih5s", 0, 1, 5, b"PLAIN")
            elif key == SASL_AUTHENTICATE:  # in version 2
                allowed = request.endswith("\0".join(["", *login, ""]).encode())
                answer = number + struct.pack(">xhxBqx", 0 if allowed else LOGIN_FAILED, 1, 0)
            elif allowed or key == API_VERSIONS:
                upstream.sendall(_framed(request))
                answer = _read_frame(answers).replace(advertised(port), advertised(own_port))
            else:
                return
            client.sendall(_framed(answer))

    def advertised(number):
        return host.encode() + struct.pack(">i", int(number))

    def handle(connection, *_):
        with (
            suppress(OSError, struct.error),
            context.wrap_socket(connection, server_side=True) as client,
            socket.create_connection((host, int(port))) as upstream,
        ):
            relay(client, upstream)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handle) as server:
        server.daemon_threads, own_port = True, server.server_address[1]
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{own_port}"
        finally:
            server.shutdown()
