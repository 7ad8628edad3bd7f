#!/usr/bin/env python3
"""A controller in one page, to show the channel of docs/reference/channel.md.

    controller.py ADDRESS:PORT TLS_DIR GOAL_FILE

It sends a goal file to each agent that dials, follows changes to the file, and prints
what the agents report. The file is a JSON array of resources with every address, MAC,
VNI and server written out. Every node is sent all of it, so it must hold no secret.
"""

import asyncio
import json
import ssl
import sys
import uuid
from pathlib import Path
from typing import Any
from urllib.parse import unquote

Json = dict[str, Any]


class Controller:
    def __init__(self, path: Path) -> None:
        self.path = path
        # Revisions begin again with each run, so each run is another store.
        self.store, self.revision = str(uuid.uuid4()), 0
        self.goal: dict[str, Json] = {}

    async def follow_file(self) -> None:
        while True:
            try:
                resources = json.loads(self.path.read_bytes())
                goal = {resource["resourceRef"]: resource for resource in resources}
                if goal != self.goal:
                    self.goal, self.revision = goal, self.revision + 1
            except (OSError, ValueError, KeyError, TypeError) as error:
                print(f"the last good goal stays: {error!r}", file=sys.stderr)
            await asyncio.sleep(0.5)

    async def speak(self, writer: asyncio.StreamWriter) -> None:
        sent: dict[str, Json] = {}
        lines: list[Json] = [{"type": "welcome", "version": 1}, {"type": "snapshot"}]
        while True:
            for name, resource in self.goal.items():
                if sent.get(name) != resource:
                    lines.append({"type": "put", "resource": resource})
            for name in sent.keys() - self.goal.keys():
                lines.append({"type": "delete", "resourceRef": name})
            if lines:
                position = {"store": self.store, "revision": self.revision}
                lines.append({"type": "commit", **position})
            sent = self.goal
            await send(writer, lines or [{"type": "keepAlive"}])
            lines = []
            await asyncio.sleep(0.5)

    async def serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        try:
            hello = await receive(reader)
            node = hello["node"]
            names = writer.get_extra_info("peercert").get("subjectAltName", ())
            uris = [unquote(name) for kind, name in names if kind == "URI"]
            is_known = node in self.goal and 1 in hello["versions"]
            if not is_known or f"southd:node:{node}" not in uris:
                why = {"code": "CertificateNotAuthorized", "message": "not known here"}
                return await send(writer, [{"type": "refusal", **why}])
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self.speak(writer))
                while True:
                    for name, state in (
                        (await receive(reader)).get("states", {}).items()
                    ):
                        if state:
                            print(json.dumps([node, name, state["status"]]), flush=True)
        except (ExceptionGroup, OSError, ValueError, KeyError) as error:
            print(f"a connection has ended: {error!r}", file=sys.stderr)
        finally:
            writer.close()


async def send(writer: asyncio.StreamWriter, lines: list[Json]) -> None:
    writer.writelines(json.dumps(line).encode() + b"\n" for line in lines)
    await asyncio.wait_for(writer.drain(), 8)


async def receive(reader: asyncio.StreamReader) -> Json:
    return dict(json.loads(await asyncio.wait_for(reader.readline(), 8)))


async def main(listen: str, tls_dir: Path, goal: Path) -> None:
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tls_dir / "ca.pem")
    tls.load_cert_chain(tls_dir / "cert.pem", tls_dir / "key.pem")
    tls.verify_mode = ssl.CERT_REQUIRED
    controller, (host, _, port) = Controller(goal), listen.rpartition(":")
    async with await asyncio.start_server(
        controller.serve, host.strip("[]"), int(port), ssl=tls, limit=17 << 20
    ):
        await controller.follow_file()


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    asyncio.run(main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])))
