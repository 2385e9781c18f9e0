import socket
import time
from contextlib import ExitStack, suppress

import pytest
from starlette.datastructures import Headers

from streamprog.errors import InputError
from streamprog.formats.config.http_options import HttpOptions
from streamprog.serving import connections
from streamprog.serving.guard import Guard
from streamprog.serving.process_metrics import ProcessMetrics
from streamprog.serving.server import Server
from streamprog.validation import validated
from tests.support.serving import Served, fetch, wear

DATA = ("/metrics", "/api/v1/fleets", "/api/v1/units", "/api/v1/units.csv", "/api/v1/alerts")


def test_it_listens_on_loopback_and_frees_its_port():
    with Server(HttpOptions(port=0)) as server:
        assert server.url == f"http://127.0.0.1:{server.port}"
        assert fetch(f"{server.url}/healthz").status == 200
    socket.create_server(("127.0.0.1", server.port)).close()


def test_probes_follow_their_checks():
    state = {"ready": False}
    with Server(HttpOptions(port=0), ready=lambda: state["ready"], healthy=lambda: False) as server:
        assert [fetch(server.url + path).status for path in ("/readyz", "/healthz")] == [503, 503]
        state["ready"] = True
        assert fetch(f"{server.url}/readyz").status == 200


def test_a_busy_port_is_refused_with_the_remedy():
    with Server(HttpOptions(port=0)) as first, pytest.raises(InputError) as refusal:
        Server(HttpOptions(refit_port=first.port), role="refit")
    assert f"port {first.port} is already in use" in str(refusal.value)
    assert "refit_port under [http]" in str(refusal.value)


def test_processes_with_no_port_share_a_host():
    with Server(HttpOptions()) as first, Server(HttpOptions()) as second:
        assert 9108 <= first.port < second.port < 9208


def test_metrics_of_several_fleets_share_one_family():
    sources = [ProcessMetrics("a"), ProcessMetrics("b")]
    for metrics in sources:
        metrics.add("refits", kind="quick")
    with Server(HttpOptions(port=0), *sources) as server:
        text = fetch(f"{server.url}/metrics").text
    assert text.count("# TYPE streamprog_refits_total") == 1
    assert all(f'refits_total{{fleet="{name}",kind="quick"}} 1.0' in text for name in "ab")


def test_a_token_guards_all_data_and_nothing_else():
    with Served(http={"token": "s3cret\n"}) as served:
        served.feed(wear("a", 3))
        for path in (*DATA, "/api/v1/unit?name=a", "/api/v1/history?name=a"):
            offers = ["Bearer s3cret", "", "Bearer ", "Bearer s3cre", "Basic s3cret", "Bearer é"]
            answers = [fetch(served.url + path, headers={"Authorization": o}) for o in offers]
            assert [answer.status for answer in answers] == [200, 401, 401, 401, 401, 401]
        for path in ("/", "/main.js", "/healthz", "/readyz"):
            assert fetch(served.url + path).status == 200


def test_an_unusable_token_is_refused_without_being_shown():
    with pytest.raises(InputError) as refusal:
        validated(HttpOptions, {"token": "two words"})
    assert "words" not in str(refusal.value)


def test_a_loopback_server_answers_only_to_its_own_names():
    with Served(http={"allowed_hosts": ["Fleet.example"]}) as served:
        names = {"localhost:1": 200, "[::1]:1": 200, "fleet.example": 200, "other.example": 403}
        for path in DATA:
            found = {n: fetch(served.url + path, headers={"Host": n}).status for n in names}
            assert found == names


def test_a_server_on_any_address_checks_the_host_once_names_are_listed():
    for hosts, expected in (((), None), (("serve",), 403)):
        guard = Guard(None, HttpOptions(allowed_hosts=hosts), private=False)
        assert guard._refusal(Headers({"host": "serve:9308"})) is None
        refusal = guard._refusal(Headers({"host": "other.example"}))
        assert (refusal and refusal.status_code) == expected


def is_closed(client):
    with suppress(ConnectionResetError):
        return client.recv(1) == b""
    return True


def test_idle_connections_give_way_to_a_probe(monkeypatch):
    monkeypatch.setattr(connections, "MOST_CONNECTIONS", 8)
    monkeypatch.setattr(connections, "_PATIENCE_SECONDS", 1000)
    with Server(HttpOptions(port=0)) as server, ExitStack() as stack:
        address = ("127.0.0.1", server.port)
        idle = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(30)]
        assert fetch(f"{server.url}/healthz").status == 200
        assert all(map(is_closed, idle[:23]))


def test_a_connection_without_a_whole_request_is_closed_and_a_slow_answer_is_not(monkeypatch):
    monkeypatch.setattr(connections, "_PATIENCE_SECONDS", 0.5)
    # /metrics asks this in a thread, for longer than the server's patience.
    with Server(HttpOptions(port=0), ready=lambda: time.sleep(1.5) or True) as server:
        for sent in (b"", b"GET /healthz HTTP/1.1\r\nHo"):
            with socket.create_connection(("127.0.0.1", server.port), 60) as client:
                client.sendall(sent)
                assert is_closed(client)
        assert fetch(f"{server.url}/metrics").status == 200


def test_nothing_can_be_written_and_only_the_page_can_be_read():
    with Served() as served:
        assert fetch(f"{served.url}/api/v1/units", method="POST").status == 405
        assert fetch(f"{served.url}/%2e%2e/app.py").status == 404
        assert "default-src 'self'" in fetch(served.url).headers["Content-Security-Policy"]
