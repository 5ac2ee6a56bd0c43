"""A KISS server over TCP that only gives out frames. What its clients send is read and dropped."""

import asyncio
import contextlib
import socket
import threading
import urllib.parse

from semosd_jax.errors import InputError, check_integer
from semosd_jax.modes.packet.receiver.receiver import Frame

REPAIRED = 0.9999  # KISS cannot mark a repair, and a client may pass the frame on to the internet.
MOST_CLIENTS, MOST_UNREAD_BYTES = 32, 2**20  # A client that is further behind is cut off.

_LAST_WORDS_S = 2.0


def encode(frame: bytes) -> bytes:
    """A data frame for port 0."""
    return b"\xc0\x00" + frame.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc") + b"\xc0"


class Server:
    """Listens on `PORT`, which is on loopback, or on `HOST:PORT`, in a thread of its own."""

    def __init__(self, address: int | str) -> None:
        text = str(address) if ":" in str(address) else f"127.0.0.1:{address}"
        try:
            place = urllib.parse.urlsplit(f"//{text}")
            check_integer("the KISS port", place.port, 1, 65_535)
            host = place.hostname or "127.0.0.1"
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = socket.create_server((host, place.port), family=family)
        except (ValueError, OSError) as error:
            raise InputError(f"cannot serve KISS on {address}: {error}") from None
        self._clients: set[asyncio.StreamWriter] = set()
        self._loop, self._ended = asyncio.new_event_loop(), asyncio.Event()
        serve = self._serve(listener)
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=[serve], daemon=True
        )
        self._thread.start()

    def send(self, frame: Frame) -> None:
        """Gives a frame to the clients that are there now, if it is sure enough. It never waits."""
        if not frame.repaired or frame.confidence >= REPAIRED:
            self._loop.call_soon_threadsafe(self._write, encode(frame.data))

    def close(self) -> None:
        """Ends, after a moment for the clients to take what is left."""
        self._loop.call_soon_threadsafe(self._ended.set)
        self._thread.join()
        self._loop.close()

    def _write(self, data: bytes) -> None:
        for client in self._clients:
            if client.transport.get_write_buffer_size() > MOST_UNREAD_BYTES:
                client.transport.abort()
            elif not client.is_closing():
                client.write(data)

    async def _greet(self, reader: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        if len(self._clients) < MOST_CLIENTS:
            self._clients.add(client)
            with contextlib.suppress(OSError):
                while await reader.read(4096):
                    pass
            self._clients.remove(client)
        client.close()

    async def _serve(self, listener: socket.socket) -> None:
        server = await asyncio.start_server(self._greet, sock=listener)
        await self._ended.wait()
        server.close()
        for end in (lambda own: own.close(), lambda own: own.transport.abort()):
            for client in self._clients:
                end(client)
            if others := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(others, timeout=_LAST_WORDS_S)
