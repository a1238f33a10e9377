"""Connections to nodes and peers are used again, and a failure to connect names its kind."""

import socket
import ssl
import subprocess
import threading
from contextlib import closing

import pytest
from eth_account import Account

from bondwork._base.errors import BondworkError
from bondwork._chain import endpoint
from bondwork._chain.node import Node
from bondwork._local.node import reserved_port
from bondwork._party import connection
from bondwork._party.connection import Connection, Contact
from tests.support.proxy import Proxy

SECRET = "/v2/a-key-of-the-provider"


def peer(url):
    link = Connection("server", Contact(url), bytes(32), Account.create())
    return lambda limit=1000: link.ask("/offer", None, limit)


def node(url):
    link = Node(url)
    return lambda: link.request("eth_chainId")


@pytest.fixture
def server():
    """It answers anything, and keeps each connection that it accepts in `accepted`."""
    with closing(Proxy()) as proxy:
        proxy.fault, proxy.accepted = lambda request: request.answer(result="0x1"), []
        proxy._server.verify_request = lambda taken, _: proxy.accepted.append(taken) or True
        yield proxy


def failure(ask):
    with pytest.raises(BondworkError) as raised:
        ask()
    assert "a-key" not in str(raised.value)
    return str(raised.value)


@pytest.mark.parametrize("link", [peer, node])
def test_one_connection_serves_until_it_is_closed_or_long_idle(server, link, advance):
    ask = link(server.url)
    assert ask() and ask() and len(server.accepted) == 1
    server.accepted[0].shutdown(socket.SHUT_RDWR)
    assert ask() and len(server.accepted) == 2
    server.trap(lambda _: True).cut()  # It closes just as the request arrives.
    assert ask() and len(server.accepted) == 3
    advance(60)
    assert ask() and len(server.accepted) == 4


def test_the_rest_of_too_long_an_answer_is_not_taken_for_the_next(server):
    ask = peer(server.url)
    server.fault = lambda _: (200, bytes(1 << 20))
    assert "too long an answer" in failure(ask)
    server.fault = lambda _: (200, b"short")
    assert ask() == b"short"


def test_threads_that_share_a_peer_get_their_own_answers(server):
    link, found = Connection("server", Contact(server.url), bytes(32), Account.create()), {}
    server.fault = lambda request: (200, request.path.encode())

    def ask(path):
        found[path] = {link.ask(path, None, 100) for _ in range(10)}

    threads = [threading.Thread(target=ask, args=(f"/{n}",)) for n in range(4)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert found == {f"/{n}": {b"/%d" % n} for n in range(4)} and len(server.accepted) <= 4


@pytest.mark.parametrize("link", [peer, node])
def test_each_failure_is_told_by_its_kind(server, link, tmp_path, monkeypatch):
    secure = server.url.replace("http:", "https:") + SECRET
    accept = server._server.get_request

    def accept_in_plain_text():
        taken, address = accept()
        taken.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        return taken, address

    server._server.get_request = accept_in_plain_text
    assert "TLS failed" in failure(link(secure))

    pem, context = tmp_path / "own.pem", ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=own -days 1"
    subprocess.run([*make.split(), "-keyout", pem, "-out", pem], check=True, capture_output=True)
    context.load_cert_chain(pem)
    server._server.get_request = lambda: (context.wrap_socket(accept()[0], server_side=True), None)
    assert "its TLS certificate is not accepted (self" in failure(link(secure))

    with reserved_port() as port:
        assert "is it running?" in failure(link(f"http://127.0.0.1:{port}{SECRET}"))

    monkeypatch.setattr(connection, "_TIMEOUT_SECONDS", (5, 0.05))
    monkeypatch.setattr(endpoint, "_ANSWER_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        said = failure(link(f"http://127.0.0.1:{silent.getsockname()[1]}{SECRET}"))
        assert "timed out" in said or "in time" in said

    def no_such_name(*_):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", no_such_name)
    assert "the lookup of its name failed" in failure(link(f"http://localhost:1{SECRET}"))
