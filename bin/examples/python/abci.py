"""The part of ABCI 2.0 that the ledger uses, and a server for it.

The field numbers are those of CometBFT 0.38's `tendermint/abci/types.proto`. Fields that are not
listed here are skipped when a message is read.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from io import BytesIO
from typing import Annotated

from pure_protobuf.annotations import Field
from pure_protobuf.io.varint import read_unsigned_varint, write_unsigned_varint
from pure_protobuf.message import BaseMessage


@dataclass
class Empty(BaseMessage):
    pass


@dataclass
class Snapshot(BaseMessage):
    height: Annotated[int, Field(1)] = 0
    format: Annotated[int, Field(2)] = 0
    chunks: Annotated[int, Field(3)] = 0
    hash: Annotated[bytes, Field(4)] = b""


@dataclass
class InitChain(BaseMessage):
    app_state_bytes: Annotated[bytes, Field(5)] = b""


@dataclass
class Query(BaseMessage):
    data: Annotated[bytes, Field(1)] = b""


@dataclass
class CheckTx(BaseMessage):
    tx: Annotated[bytes, Field(1)] = b""


@dataclass
class FinalizeBlock(BaseMessage):
    txs: Annotated[list[bytes], Field(1)] = field(default_factory=list)
    height: Annotated[int, Field(5)] = 0


@dataclass
class LoadSnapshotChunk(BaseMessage):
    height: Annotated[int, Field(1)] = 0


@dataclass
class OfferSnapshot(BaseMessage):
    snapshot: Annotated[Snapshot | None, Field(1)] = None


@dataclass
class ApplySnapshotChunk(BaseMessage):
    chunk: Annotated[bytes, Field(2)] = b""


@dataclass
class Request(BaseMessage):
    """One of these is set."""

    flush: Annotated[Empty | None, Field(2)] = None
    info: Annotated[Empty | None, Field(3)] = None
    init_chain: Annotated[InitChain | None, Field(5)] = None
    query: Annotated[Query | None, Field(6)] = None
    check_tx: Annotated[CheckTx | None, Field(8)] = None
    commit: Annotated[Empty | None, Field(11)] = None
    list_snapshots: Annotated[Empty | None, Field(12)] = None
    offer_snapshot: Annotated[OfferSnapshot | None, Field(13)] = None
    load_snapshot_chunk: Annotated[LoadSnapshotChunk | None, Field(14)] = None
    apply_snapshot_chunk: Annotated[ApplySnapshotChunk | None, Field(15)] = None
    finalize_block: Annotated[FinalizeBlock | None, Field(20)] = None


@dataclass
class Failure(BaseMessage):
    error: Annotated[str, Field(1)] = ""


@dataclass
class Info(BaseMessage):
    last_block_height: Annotated[int, Field(4)] = 0
    last_block_app_hash: Annotated[bytes, Field(5)] = b""


@dataclass
class Answer(BaseMessage):
    value: Annotated[bytes, Field(7)] = b""


@dataclass
class Attribute(BaseMessage):
    key: Annotated[str, Field(1)] = ""
    value: Annotated[str, Field(2)] = ""
    index: Annotated[bool, Field(3)] = False


@dataclass
class Event(BaseMessage):
    type: Annotated[str, Field(1)] = ""
    attributes: Annotated[list[Attribute], Field(2)] = field(default_factory=list)


@dataclass
class TxResult(BaseMessage):
    """What became of a transaction, in `CheckTx` or in a block. Code 0 is success."""

    code: Annotated[int, Field(1)] = 0
    data: Annotated[bytes, Field(2)] = b""
    log: Annotated[str, Field(3)] = ""
    events: Annotated[list[Event], Field(7)] = field(default_factory=list)


@dataclass
class BlockResult(BaseMessage):
    tx_results: Annotated[list[TxResult], Field(2)] = field(default_factory=list)
    app_hash: Annotated[bytes, Field(5)] = b""


@dataclass
class Snapshots(BaseMessage):
    snapshots: Annotated[list[Snapshot], Field(1)] = field(default_factory=list)


@dataclass
class Chunk(BaseMessage):
    chunk: Annotated[bytes, Field(1)] = b""


class Decision(IntEnum):
    UNKNOWN = 0
    ACCEPT = 1
    ABORT = 2


@dataclass
class Verdict(BaseMessage):
    """On a snapshot, or on a chunk of one."""

    result: Annotated[Decision, Field(1)] = Decision.UNKNOWN


@dataclass
class Response(BaseMessage):
    """One of these is set: the one named like the request, or `exception`."""

    exception: Annotated[Failure | None, Field(1)] = None
    flush: Annotated[Empty | None, Field(3)] = None
    info: Annotated[Info | None, Field(4)] = None
    init_chain: Annotated[Empty | None, Field(6)] = None
    query: Annotated[Answer | None, Field(7)] = None
    check_tx: Annotated[TxResult | None, Field(9)] = None
    commit: Annotated[Empty | None, Field(12)] = None
    list_snapshots: Annotated[Snapshots | None, Field(13)] = None
    offer_snapshot: Annotated[Verdict | None, Field(14)] = None
    load_snapshot_chunk: Annotated[Chunk | None, Field(15)] = None
    apply_snapshot_chunk: Annotated[Verdict | None, Field(16)] = None
    finalize_block: Annotated[BlockResult | None, Field(21)] = None


Application = Callable[[Request], Response]


async def serve(address: str, application: Application) -> None:
    """Listens at `tcp://HOST:PORT` or `unix://PATH`, and answers one request at a time."""
    connected = partial(_converse, application)
    if address.startswith("unix://"):
        server = await asyncio.start_unix_server(connected, address.removeprefix("unix://"))
    else:
        host, _, port = address.removeprefix("tcp://").rpartition(":")
        server = await asyncio.start_server(connected, host, int(port))
    await server.serve_forever()


async def _converse(
    application: Application, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    try:
        while True:
            request = Request.loads(await _read_frame(reader))
            answer = bytes(Response(flush=Empty()) if request.flush else application(request))
            length = BytesIO()
            write_unsigned_varint(len(answer), length)
            writer.write(length.getvalue() + answer)
            await writer.drain()
    except (asyncio.IncompleteReadError, ConnectionError):
        pass  # The node has stopped. It connects again when it restarts.
    finally:
        writer.close()


async def _read_frame(reader: asyncio.StreamReader) -> bytes:
    length = await reader.readexactly(1)
    while length[-1] >= 0x80:
        length += await reader.readexactly(1)
    return await reader.readexactly(read_unsigned_varint(BytesIO(length)))
