"""The routes of a streamprog process."""

import mimetypes
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp

from streamprog import __version__
from streamprog.formats.config.http_options import HttpOptions, Role
from streamprog.serving.api import build_api
from streamprog.serving.guard import Guard, with_safety_headers
from streamprog.serving.metrics import FleetCollector, gauge
from streamprog.serving.plan_metrics import PlanCollector
from streamprog.serving.process_metrics import ProcessMetrics
from streamprog.serving.view import FleetView

PAGE = Path(__file__).parent / "page"

_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


def build_app(
    options: HttpOptions,
    sources: Sequence[FleetView | ProcessMetrics],
    role: Role,
    private: bool,
    ready: Callable[[], bool],
    healthy: Callable[[], bool],
) -> ASGIApp:
    scrape = Scrape(sources, role, ready)
    guarded = [Middleware(Guard, options, private)]

    def metrics(_: Request) -> Response:
        return Response(generate_latest(scrape), media_type=_TEXT_FORMAT)

    routes: list[BaseRoute] = [
        _probe("/healthz", healthy),
        _probe("/readyz", ready),
        Route("/metrics", metrics, middleware=guarded),
    ]
    if views := [source for source in sources if isinstance(source, FleetView)]:
        # Some systems' MIME tables list .js as plain text, which browsers refuse as modules.
        mimetypes.add_type("text/javascript", ".js")
        routes.append(Mount("/api/v1", build_api(views, ready), middleware=guarded))
        routes.append(Mount("/", StaticFiles(directory=PAGE, html=True)))
    compressed = [Middleware(GZipMiddleware, compresslevel=1)]
    return with_safety_headers(Starlette(routes=routes, middleware=compressed))


class Scrape(Collector):
    """All that /metrics shows."""

    def __init__(
        self, sources: Sequence[FleetView | ProcessMetrics], role: Role, ready: Callable[[], bool]
    ) -> None:
        self._role = role
        self._ready = ready
        self._collectors: list[Collector] = [ProcessCollector(registry=None)]
        for source in sources:
            self._collectors.append(source.metrics if isinstance(source, FleetView) else source)
            # `serve` repeats the workers' units, which a sum over the fleet would count twice.
            if isinstance(source, FleetView) and role != "serve":
                self._collectors += [FleetCollector(source), PlanCollector(source)]

    def collect(self) -> Iterator[Metric]:
        build = {"version": __version__, "role": self._role}
        yield gauge("build_info", "The version and the role of this process.", [(build, 1)])
        yield gauge("ready", "1 when /readyz says so.", [({}, self._ready())])
        # The format allows a name once, however many fleets have it.
        families: dict[str, Metric] = {}
        for collector in self._collectors:
            for family in collector.collect():
                if families.setdefault(family.name, family) is not family:
                    families[family.name].samples += family.samples
        yield from families.values()


def _probe(path: str, check: Callable[[], bool]) -> Route:
    # On the event loop, so that a probe never queues behind slow requests in the thread pool.
    async def answer(_: Request) -> Response:
        return PlainTextResponse("yes\n") if check() else PlainTextResponse("no\n", 503)

    return Route(path, answer)
