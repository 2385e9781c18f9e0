"""A real S3 server on loopback: SeaweedFS, from conda-forge."""

import json
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.broker import free_ports
from tests.support.workers import wait_for

_OWN_COPY = Path(__file__).parents[2] / ".tools" / "seaweedfs"
_KEY, _SECRET = "test", "test-only"
_PORTS = [
    f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
]


def _program():
    if not (shutil.which("weed") or _OWN_COPY.is_dir()) and shutil.which("micromamba"):
        create = ["micromamba", "create", "-y", "-q", "-p", _OWN_COPY, "-c", "conda-forge"]
        subprocess.run([*create, "seaweedfs"], check=True)
    return shutil.which("weed") or shutil.which("weed", path=_OWN_COPY / "bin")


@contextmanager
def running_s3(program):
    """The `storage_options` for a server that has the bucket "archive"."""
    import s3fs

    ports = dict(zip(_PORTS, free_ports(len(_PORTS)), strict=True))
    options = {
        "endpoint_url": f"http://127.0.0.1:{ports['s3.port']}",
        "key": _KEY,
        "secret": _SECRET,
    }
    options["client_kwargs"] = {"region_name": "us-east-1"}
    credentials = [{"accessKey": _KEY, "secretKey": _SECRET}]
    identity = {
        "name": _KEY,
        "credentials": credentials,
        "actions": ["Admin", "Read", "Write", "List"],
    }
    with tempfile.TemporaryDirectory(prefix="streamprog-s3-") as name:
        folder = Path(name)
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
        command = [
            program, "server", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1",
            "-master.telemetry=false", "-master.volumeSizeLimitMB=256", "-s3", "-s3.port.iceberg=0",
            f"-s3.config={folder}/s3.json", *(f"-{flag}={port}" for flag, port in ports.items()),
        ]  # fmt: skip
        with (folder / "log").open("w") as log:
            server = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)

        def takes_a_file():
            assert server.poll() is None, (folder / "log").read_text()
            with suppress(Exception):  # Its parts start one after another.
                files = s3fs.S3FileSystem(**options, skip_instance_cache=True)
                files.makedirs("archive", exist_ok=True)
                files.pipe_file("archive/ready", b"yes")
                return True

        try:
            wait_for(takes_a_file, "the S3 server")
            yield options
        finally:
            server.kill()
            server.wait()


@pytest.fixture(scope="session")
def s3():
    pytest.importorskip("s3fs")
    if not (program := _program()):
        pytest.skip("a real S3 server needs SeaweedFS (weed) or micromamba on the PATH")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        with running_s3(program) as options:
            yield options
