// An unmodified js-libp2p peer, against a committee of real processes.

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { after, test } from 'node:test';

import { gossipsub } from '@chainsafe/libp2p-gossipsub';
import { noise } from '@chainsafe/libp2p-noise';
import { yamux } from '@chainsafe/libp2p-yamux';
import { identify } from '@libp2p/identify';
import { ping } from '@libp2p/ping';
import { tcp } from '@libp2p/tcp';
import { multiaddr } from '@multiformats/multiaddr';
import { createLibp2p } from 'libp2p';

import { eventually, fetchJson, Network } from './network.js';

const NONCE_BYTES = 16;
const MAX_BYTES = 64 * 1024;

// js-libp2p needs this, and Node has it only from version 22 on.
if (!('withResolvers' in Promise)) {
  const withResolvers = () => {
    const ends = {};
    const promise = new Promise((resolve, reject) => Object.assign(ends, { resolve, reject }));
    return { promise, ...ends };
  };
  Object.assign(Promise, { withResolvers });
}

const network = new Network('--validators 2 --app kv');
after(() => network.close());

// Validator 0 admits one guest, and validator 1 none.
const configs = network.nodes.map(({ config }) => readFileSync(config, 'utf8'));
writeFileSync(network.nodes[0].config, configs[0].replace('limit = 0', 'limit = 1'));
await network.start(0, 1);

/** @param {number} validator */
async function visit(validator) {
  const peer = await createLibp2p({
    transports: [tcp()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    services: { identify: identify(), ping: ping(), pubsub: gossipsub() },
  });
  after(() => peer.stop());
  const { chain, peer_id } = await fetchJson(`${network.nodes[validator].http}/v1/status`);
  const listening = configs[validator].match(/\/ip4\/127\.0\.0\.1\/tcp\/\d+/)?.[0];
  const address = multiaddr(`${listening}/p2p/${peer_id}`);
  const connection = await peer.dial(address);
  return { peer, connection, address, topic: `/hammerhead/${chain}` };
}

test('a stock peer publishes a transaction, and hears a checkpoint that covers it', async () => {
  const { peer, connection, address, topic } = await visit(0);
  const { pubsub } = peer.services;
  assert((await peer.services.ping.ping(address)) >= 0);
  const { agentVersion, listenAddrs } = await peer.services.identify.identify(connection);
  assert.match(agentVersion ?? '', /^hammerhead\//);
  assert.deepEqual(listenAddrs, []);

  /** @type {{ checkpoint: { commit: number } }[]} */
  const heard = [];
  pubsub.addEventListener('message', ({ detail }) => {
    heard.push(JSON.parse(new TextDecoder().decode(detail.data)));
  });
  pubsub.subscribe(`${topic}/checkpoints`);
  const payload = JSON.stringify({ op: 'put', key: 'from', value: 'js' });
  const nonce = randomBytes(NONCE_BYTES);
  const transaction = Buffer.concat([nonce, Buffer.from(payload)]);
  const bulky = JSON.stringify({ op: 'put', key: 'bulky', value: 'x'.repeat(MAX_BYTES) });
  for (const message of [Buffer.concat([nonce, Buffer.from(bulky)]), transaction]) {
    await eventually(() => pubsub.publish(`${topic}/transactions`, message));
  }

  const { http } = network.nodes[1];
  await eventually(async () => {
    assert.equal(await (await fetch(`${http}/v1/query/from`)).text(), 'js');
  });
  assert.equal((await fetch(`${http}/v1/query/bulky`)).status, 404);
  // The same nonce and payload are the same transaction, so this only asks for its id.
  const length = Buffer.alloc(4);
  length.writeUInt32LE(payload.length);
  const body = Buffer.concat([length, transaction]);
  const answer = await fetch(`${http}/v1/batches?outcomes=true`, { method: 'POST', body });
  const [{ id }] = JSON.parse((await answer.text()).trim().split('\n')[1]).outcomes;
  const receipt = await eventually(() => fetchJson(`${http}/v1/transactions/${id}/receipt`));
  await eventually(async () => {
    const covering = heard.find(({ checkpoint }) => checkpoint.commit >= receipt.commit);
    assert.deepEqual(covering?.checkpoint, receipt.certified.checkpoint);
  });
});

test('a peer that is not admitted is answered, and then sent away', async () => {
  const { peer, connection, address, topic } = await visit(1);
  assert((await peer.services.ping.ping(address)) >= 0);
  const payload = JSON.stringify({ op: 'put', key: 'uninvited', value: 'js' });
  const transaction = Buffer.concat([randomBytes(NONCE_BYTES), Buffer.from(payload)]);
  await eventually(() => peer.services.pubsub.publish(`${topic}/transactions`, transaction));
  await eventually(async () => assert.equal(connection.status, 'closed'));
  assert.equal((await fetch(`${network.nodes[1].http}/v1/query/uninvited`)).status, 404);
});
