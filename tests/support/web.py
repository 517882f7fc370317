"""A schema registry and a token server on loopback, written from their public REST docs."""

import json
import threading
import time
from base64 import b64encode, urlsafe_b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit


class _Server:
    """`with Server() as server`. Set `failure` to a status and a body, and it answers with that."""

    def __init__(self, login=None):
        self.login, self.failure, self.requests, self._port = login, None, [], 0

    def __enter__(self):
        owner = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
                status, answer = owner._respond(self.path, self.headers["Authorization"], body)
                content = json.dumps(answer).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(len(content)))
                self.send_header("Location", f"{owner.url}/moved")
                self.end_headers()
                self.wfile.write(content)

            do_POST = do_GET  # noqa: N815

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), Handler)
        self._port = self._server.server_port
        self.url = f"http://127.0.0.1:{self._port}"
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def _respond(self, target, authorization, body):
        self.requests.append(target)
        if self.failure:
            return self.failure
        if self.login and authorization != f"Basic {b64encode(self.login.encode()).decode()}":
            # As careless servers do, it repeats what it was sent.
            return 401, {"error_code": 401, "error": "invalid_client", "message": authorization}
        parts = urlsplit(target)
        return self.answer(list(map(unquote, parts.path.split("/")[1:])), parts.query, body)


class Registry(_Server):
    def __init__(self, login=None):
        super().__init__(login)
        self.schemas, self.subjects, self.compiles_protobuf = [], {}, True
        self.unknown = None  # the status and body for an unknown id, if not Confluent's
        self.elsewhere = {}  # by subject and id, the schemas of other contexts

    def answer(self, path, query, body):
        match path, json.loads(body or "null"):
            case ["subjects", subject, *rest], dict(sent) if rest in ([], ["versions"]):
                schema = {key: sent[key] for key in ("schema", "references") if sent.get(key)}
                if sent.get("schemaType", "AVRO") != "AVRO":
                    schema["schemaType"] = sent["schemaType"]
                versions = self.subjects.setdefault(subject, [])
                for known in (self.schemas, versions):
                    if schema not in known:
                        known.append(schema)
                place = {"subject": subject, "version": versions.index(schema) + 1}
                return 200, schema | place | {"id": self.schemas.index(schema) + 1}
            case ["schemas", "ids", number], None:
                subject = parse_qs(query).get("subject", [None])[0]
                if schema := self.elsewhere.get((subject, int(number))):
                    return 200, schema
                if int(number) >= 2**31:
                    return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
                if self.unknown and int(number) > len(self.schemas):
                    return self.unknown
                return self._nth(self.schemas, number, query, 40403)
            case ["subjects", subject, "versions", number], None:
                return self._nth(self.subjects.get(subject, []), number, query, 40402)
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def _nth(self, schemas, number, query, error_code):
        if not 0 < int(number) <= len(schemas):
            return 404, {"error_code": error_code, "message": "not found"}
        schema = schemas[int(number) - 1]
        compiled = self.compiles_protobuf and "format=serialized" in query
        if schema.get("schemaType") == "PROTOBUF" and not compiled:
            return 200, schema | {"schema": 'syntax = "proto3";\n// as text\n'}
        return 200, schema


class TokenServer(_Server):
    """Its tokens are unsigned JWTs, of which Apache Kafka checks the expiry and the scope."""

    def __init__(self, login, subject, seconds):
        super().__init__(login)
        self.subject, self.seconds, self.issued = subject, seconds, []

    def answer(self, path, query, body):
        form = parse_qs(body)
        if path != ["token"] or form.get("grant_type") != ["client_credentials"]:
            return 400, {"error": "unsupported_grant_type"}
        now = time.time()
        claims = {"sub": self.subject, "iat": now - 1, "exp": now + self.seconds}
        claims["scope"] = form.get("scope", ["none"])[0]
        parts = (urlsafe_b64encode(json.dumps(one).encode()) for one in ({"alg": "none"}, claims))
        self.issued.append(b".".join(part.rstrip(b"=") for part in parts).decode() + ".")
        return 200, {"access_token": self.issued[-1], "expires_in": self.seconds}
