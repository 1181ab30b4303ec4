"""A stand-in for FRED's download, on loopback."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from urllib.parse import parse_qs, urlparse

import pandas as pd

import bayesvar as bv


def served(end="2026-07"):
    """Return the bundled series as FRED writes them, dated by a period's first day."""
    raw = pd.read_csv(files("bayesvar.data") / "us_monthly.csv", index_col=0).loc[:end]
    raw.index = pd.PeriodIndex(raw.index, freq="M")
    raw["USREC"] = bv.datasets.recession_indicator(raw, known_through=end).astype(int)
    series = dict(raw.items()) | {
        "GDPC1": (gdp := raw["GDPC1"].dropna()).set_axis(gdp.index.asfreq("Q"))
    }
    return {
        name: own.to_timestamp().to_csv(index_label="observation_date").encode()
        for name, own in series.items()
    }


@contextmanager
def serving(monkeypatch, replies):
    """Answer each name with its bytes, or by a function of the handler; yield the names asked for."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(name := parse_qs(urlparse(self.path).query)["id"][0])
            reply = replies.get(name, lambda handler: handler.send_error(404))
            if content := reply(self) if callable(reply) else reply:
                self.send_response(200)
                self.send_header("Content-Length", len(content))
                self.end_headers()
                self.wfile.write(content)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv(
            "BAYESVAR_FRED_URL", f"http://127.0.0.1:{server.server_port}/graph/fredgraph.csv"
        )
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        try:
            yield asked
        finally:
            server.shutdown()
