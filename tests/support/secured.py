"""Apache Kafka behind mutual TLS, a login that soon expires, and ACLs that deny by default."""

import re
import subprocess

from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ResourcePattern,
    ResourceType,
    UserScramCredentialUpsertion,
)

from tests.support.broker import Broker
from tests.support.shared import ROOT, program
from tickspill.ingest.settings import KEY_PASSWORD_VARIABLE, PASSWORD_VARIABLE

USER, PASSWORD, KEY_PASSWORD = "quant", "made-up-password", "made-up-key-password"
SECRETS = {PASSWORD_VARIABLE: PASSWORD, KEY_PASSWORD_VARIABLE: KEY_PASSWORD}
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
LOGIN_SECONDS = 4
SCOPE = "trades"
_TOKEN_RULES = f'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="{SCOPE}"'


def make_certificate(folder, name, password=None, options=()):
    """A certificate for 127.0.0.1, and its key. It signs itself unless `options` name a signer."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = [program("openssl"), "req", "-x509", "-subj", f"/CN={name}", "-out", certificate]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-keyout", key]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", *options]
    command += ["-passout", f"pass:{password}"] if password else ["-nodes"]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


def rights_in_the_manual(who):
    """The rows of the manual's table of rights for this use, as (resource, name, operation)."""
    table = (ROOT / "docs/feeds.md").read_text().partition("### Rights")[2].partition("\n#")[0]
    rights = []
    for use, resource, operations in re.findall(r"^\| (.+?) \| (.+?) \| (.+?) \|", table, re.M):
        if use == who:
            kind = "GROUP" if resource.startswith("The group") else "TOPIC"
            names = re.findall(r"`(.+?)`", resource)
            rights += [(kind, name, one) for name in names for one in operations.split(", ")]
    assert rights, f"the manual lists no rights for {who!r}"
    return rights


class SecuredBroker(Broker):
    """Its plain `address` stays open to the test, which may do anything."""

    def __init__(self, folder, brokers=1, settings=None):
        folder.mkdir(parents=True, exist_ok=True)
        authority, server_key = make_certificate(folder, "server")
        certificate, key = make_certificate(folder, "client", KEY_PASSWORD)
        (folder / "server.both").write_bytes(server_key.read_bytes() + authority.read_bytes())
        login = "org.apache.kafka.common.security.{}LoginModule required {};".format
        listener = {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": folder / "server.both",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": certificate,
            "ssl.client.auth": "required",
            "sasl.enabled.mechanisms": ",".join([*MECHANISMS, "OAUTHBEARER"]),
            "plain.sasl.jaas.config": login("plain.Plain", f'user_{USER}="{PASSWORD}"'),
            "scram-sha-256.sasl.jaas.config": login("scram.Scram", ""),
            "scram-sha-512.sasl.jaas.config": login("scram.Scram", ""),
            "oauthbearer.sasl.jaas.config": login("oauthbearer.OAuthBearer", _TOKEN_RULES),
        }
        secure = {f"listener.name.sasl_ssl.{name}": value for name, value in listener.items()} | {
            "connections.max.reauth.ms": LOGIN_SECONDS * 1000,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
        }
        super().__init__(folder, brokers, secure | (settings or {}), secure=True)
        self.login = {
            "bootstrap_servers": self.server.address_of("SASL_SSL"),
            "security_protocol": "SASL_SSL",
            "sasl_mechanism": "SCRAM-SHA-512",
            "sasl_username": USER,
            "ssl_cafile": str(authority),
            "ssl_certfile": str(certificate),
            "ssl_keyfile": str(key),
        }

    def start(self):
        super().start()
        with self.admin() as admin:
            for mechanism in MECHANISMS[1:]:
                user = UserScramCredentialUpsertion(USER, mechanism, PASSWORD)
                assert not any(admin.alter_user_scram_credentials([user]).values())

    def allow(self, rights, topic, group):
        """Grant rights in the form of `rights_in_the_manual`."""
        acls = []
        for kind, name, operation in rights:
            named = name.replace("GROUP_ID", group).replace("TOPIC", topic)
            resource = ResourcePattern(ResourceType[kind], named)
            allowed = ACLOperation[operation.upper()], ACLPermissionType.ALLOW
            acls.append(ACL(f"User:{USER}", "*", *allowed, resource))
        with self.admin() as admin:
            assert not admin.create_acls(acls)["failed"]
