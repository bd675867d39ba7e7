"""MinIO on loopback, for the commands that try the archive's bucket."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from shutil import which

from common import free_port, get, wait_for

KEY, SECRET = "test-key", "test-secret"
# A client with no keys would ask the cloud's metadata address for some.
KEYS = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}
# The server calls nobody, opens no second port, and sets aside little memory.
SERVER_VARIABLES = {
    "MINIO_ROOT_USER": KEY,
    "MINIO_ROOT_PASSWORD": SECRET,
    "MINIO_UPDATE": "off",
    "MINIO_CALLHOME_ENABLE": "off",
    "MINIO_BROWSER": "off",
    "MINIO_CI_CD": "on",
}


@contextmanager
def bucket(directory: Path) -> Iterator[dict[str, str]]:
    """Serves the bucket `backups`, and gives the variables that lead a command to it."""
    (directory / "objects/backups").mkdir(parents=True)
    address = f"127.0.0.1:{free_port()}"
    command = [which("minio") or "minio", "server", "--quiet", "--address", address, str(directory / "objects")]
    with subprocess.Popen(
        command, env=SERVER_VARIABLES | {"HOME": str(directory)}, stdout=subprocess.DEVNULL
    ) as server:
        try:
            wait_for("MinIO serves", lambda: get(address, "/minio/health/cluster") == "")
            yield KEYS | {"PSYNC_PROXY_ARCHIVE_ENDPOINT": f"http://{address}"}
        finally:
            server.kill()
