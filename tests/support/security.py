"""A SASL_SSL listener for the test broker, with certificates made on the spot."""

import secrets
from dataclasses import dataclass, field
from pathlib import Path

import trustme
from confluent_kafka import admin
from cryptography.hazmat.primitives import serialization

from rfsstream.local.processes import LOOPBACK, free_port
from tests.support.topics import client_settings
from tests.support.waiting import wait_until

MECHANISMS = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]


@dataclass(frozen=True)
class SecureListener:
    """One user, who can log in with each of MECHANISMS."""

    ca_file: Path
    address: str = field(default_factory=lambda: f"{LOOPBACK}:{free_port()}")
    username: str = "tester"
    password: str = field(default_factory=secrets.token_hex)

    def prepare(self) -> dict[str, str]:
        """Write the certificates, and return the broker's properties."""
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca_file)
        issued = authority.issue_cert(LOOPBACK, "localhost")
        key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), password=None)
        key_for_java = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        modules = "org.apache.kafka.common.security"
        plain = f'{modules}.plain.PlainLoginModule required user_{self.username}="{self.password}";'
        scram = f"{modules}.scram.ScramLoginModule required;"
        return {
            "listeners": f"SECURE://{self.address}",
            "advertised.listeners": f"SECURE://{self.address}",
            "listener.security.protocol.map": "SECURE:SASL_SSL",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.key": key_for_java.decode(),
            "ssl.keystore.certificate.chain": issued.cert_chain_pems[0].bytes().decode(),
            "sasl.enabled.mechanisms": ",".join(MECHANISMS),
            "listener.name.secure.plain.sasl.jaas.config": plain,
            "listener.name.secure.scram-sha-256.sasl.jaas.config": scram,
            "listener.name.secure.scram-sha-512.sasl.jaas.config": scram,
        }

    def add_scram_user(self, plaintext_address: str) -> None:
        client = admin.AdminClient(client_settings(plaintext_address))
        for mechanism in admin.ScramMechanism.SCRAM_SHA_256, admin.ScramMechanism.SCRAM_SHA_512:
            change = admin.UserScramCredentialUpsertion(
                self.username, admin.ScramCredentialInfo(mechanism, 4096), self.password.encode()
            )
            client.alter_user_scram_credentials([change])[self.username].result(60)

        def broker_knows_both():
            found = client.describe_user_scram_credentials([self.username])[self.username]
            return not found.exception(60) and len(found.result().scram_credential_infos) == 2

        wait_until(broker_knows_both)
