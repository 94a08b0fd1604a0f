"""A web service that finds entities: ``python service.py MODEL [PORT]``.

It takes ``{"texts": [...]}`` by POST, and answers with a list of entities for each text.
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from torch_ldcrf import LDCRFError, Tagger

LARGEST_REQUEST = 1_000_000  # bytes


def make_server(tagger: Tagger, port: int) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            try:
                size = int(self.headers.get("Content-Length", 0))
                if not 0 < size <= LARGEST_REQUEST:
                    raise ValueError(f"expected 1 to {LARGEST_REQUEST} bytes")
                found = tagger.entities(json.loads(self.rfile.read(size))["texts"])
                # An entity is a named tuple, which JSON would write as a bare list.
                self.answer(200, {"entities": [[e._asdict() for e in row] for row in found]})
            except (KeyError, TypeError, ValueError, LDCRFError) as error:
                self.answer(400, {"error": f"{type(error).__name__}: {error}"})

        def answer(self, status: int, body: object) -> None:
            data = json.dumps(body).encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)

    tagger.entities(["The first call loads the kernels."])
    return ThreadingHTTPServer(("127.0.0.1", port), Handler)


if __name__ == "__main__":
    port = int(sys.argv[2]) if len(sys.argv) > 2 else 8000
    make_server(Tagger.load(sys.argv[1]), port).serve_forever()
