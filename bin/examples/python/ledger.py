"""A ledger that a node runs through ABCI.

    python ledger.py unix://ledger.sock ledger-data

A transaction is `PAYER PAYEE AMOUNT`, and a query is an account's name. The first balances come
from the node's `app_state`, as in `{"ann": 100}`.
"""

import argparse
import asyncio
import hashlib
import json
import os
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path

import abci
from abci import Request, Response

TRANSFER = re.compile(rb"(\w{1,32}) (\w{1,32}) (\d{1,18})")
MALFORMED = abci.TxResult(code=1, log="write PAYER PAYEE AMOUNT")
OVERDRAWN = abci.TxResult(code=2, log="the payer has too little")
SNAPSHOT_INTERVAL = 20
SNAPSHOTS_KEPT = 50


@dataclass
class State:
    height: int = 0
    balances: dict[str, int] = field(default_factory=dict)

    def encode(self) -> bytes:
        return json.dumps(asdict(self), sort_keys=True).encode()

    def hash(self) -> bytes:
        return hashlib.sha256(json.dumps(self.balances, sort_keys=True).encode()).digest()

    def transfer(self, transaction: bytes) -> abci.TxResult:
        # A faulty validator can order bytes that `CheckTx` never saw.
        if not (words := TRANSFER.fullmatch(transaction)):
            return MALFORMED
        payer, payee, amount = words[1].decode(), words[2].decode(), int(words[3])
        if self.balances.get(payer, 0) < amount:
            return OVERDRAWN
        self.balances[payer] = self.balances.get(payer, 0) - amount
        self.balances[payee] = self.balances.get(payee, 0) + amount
        event = abci.Event("transfer", [abci.Attribute("payee", payee, index=True)])
        return abci.TxResult(data=str(self.balances[payer]).encode(), events=[event])


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.file, self.snapshots = folder / "state.json", folder / "snapshots"
        self.snapshots.mkdir(parents=True, exist_ok=True)
        self.committed = State(**json.loads(self.file.read_bytes() if self.file.exists() else "{}"))
        self.finalized = self.committed

    def answer(self, request: Request) -> Response:
        state = self.committed
        match request:
            case Request(info=abci.Empty()):
                return Response(info=abci.Info(state.height, state.hash()))
            case Request(init_chain=abci.InitChain(first_balances)):
                self.committed = State(0, json.loads(first_balances or "{}"))
                return Response(init_chain=abci.Empty())
            case Request(check_tx=abci.CheckTx(transaction)):
                is_sound = TRANSFER.fullmatch(transaction)
                return Response(check_tx=abci.TxResult() if is_sound else MALFORMED)
            case Request(query=abci.Query(account)):
                balance = state.balances.get(account.decode(errors="replace"), "")
                return Response(query=abci.Answer(str(balance).encode()))
            case Request(finalize_block=abci.FinalizeBlock(transactions, height)):
                # A node that stops before `Commit` sends the block again, so this works on a copy.
                self.finalized = State(height, dict(state.balances))
                results = [self.finalized.transfer(each) for each in transactions]
                return Response(finalize_block=abci.BlockResult(results, self.finalized.hash()))
            case Request(commit=abci.Empty()):
                self.commit(self.finalized)
                return Response(commit=abci.Empty())
            case Request(list_snapshots=abci.Empty()):
                return Response(list_snapshots=self.list_snapshots())
            case Request(load_snapshot_chunk=abci.LoadSnapshotChunk(height)):
                chunk = (self.snapshots / str(height)).read_bytes()
                return Response(load_snapshot_chunk=abci.Chunk(chunk))
            case Request(offer_snapshot=abci.OfferSnapshot()):
                # The node offers only what it took itself, or what a quorum has signed.
                return Response(offer_snapshot=abci.Verdict(abci.Decision.ACCEPT))
            case Request(apply_snapshot_chunk=abci.ApplySnapshotChunk(chunk)):
                self.commit(State(**json.loads(chunk)))
                return Response(apply_snapshot_chunk=abci.Verdict(abci.Decision.ACCEPT))
        return Response(exception=abci.Failure("the ledger does not know this request"))

    def commit(self, state: State) -> None:
        if state.height % SNAPSHOT_INTERVAL == 0:
            self.write(self.snapshots / str(state.height), state)
            too_old = state.height - SNAPSHOTS_KEPT * SNAPSHOT_INTERVAL
            (self.snapshots / str(too_old)).unlink(missing_ok=True)
        self.write(self.file, state)
        self.committed = state

    def write(self, path: Path, state: State) -> None:
        """Leaves the old file or the new one, whenever the process is killed."""
        with self.file.with_suffix(".new").open("wb") as new:
            new.write(state.encode())
            new.flush()
            os.fsync(new.fileno())
        Path(new.name).replace(path)

    def list_snapshots(self) -> abci.Snapshots:
        def described(path: Path) -> abci.Snapshot:
            digest = hashlib.sha256(path.read_bytes()).digest()
            return abci.Snapshot(height=int(path.name), format=1, chunks=1, hash=digest)

        return abci.Snapshots([described(path) for path in self.snapshots.iterdir()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A ledger that a node runs through ABCI.")
    parser.add_argument("address", help="tcp://HOST:PORT or unix://PATH")
    parser.add_argument("folder", type=Path, help="where the ledger keeps its state")
    arguments = parser.parse_args()
    asyncio.run(abci.serve(arguments.address, Ledger(arguments.folder).answer))
