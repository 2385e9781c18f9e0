import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

from tests.support.cli import run_cli

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    # Shrinking a long history takes minutes, and would hide the failure behind a timeout.
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

pytest_plugins = [
    "tests.support.broker",
    "tests.support.s3",
    "tests.support.schema_registry",
    "tests.support.browser",
]

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = Path(os.environ.get("STREAMPROG_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: point STREAMPROG_DATA at them")
    return folder.resolve()


@pytest.fixture(scope="session")
def demo_files(tmp_path_factory):
    """The folder that `streamprog demo --export` writes. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("demo")
    assert run_cli("demo", "--export", folder, "--trains", 3).code == 0
    return folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure under CI: {report.longrepr}"
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """slow.txt lists the cases that would take CI past its time. `make test-all` runs them too."""
    slow = set(Path(__file__).with_name("slow.txt").read_text(encoding="utf-8").splitlines())
    for item in items:
        if f"{item.nodeid.partition('::')[0]}::{item.name}" in slow:
            item.add_marker(pytest.mark.slow)
