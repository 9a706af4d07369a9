// Holds the JavaScript verifier, and so the documented format, against the receipts of real nodes.

import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, test } from 'node:test';

import { parse, stringify } from 'smol-toml';

import { transactionId, verify } from '../verifier/receipt.js';
import { PROGRAM, hammerhead } from './browser.js';
import { Network, eventually, fetchJson } from './network.js';

const network = new Network('--validators 4 --app kv --protocol 1 --leader-timeout 200ms');
after(() => network.close());
await network.start(0, 1, 2, 3);
const { http } = network.nodes[0];
const firstFile = join(network.folder, 'committee.toml');
/** @type {any} */
const first = parse(readFileSync(firstFile, 'utf8'));

/**
 * Executes a `kv` command that fails, since `colour` has no value, and fetches its receipt.
 * @param {string} digit What its nonce is made of.
 */
async function failedSwap(digit) {
  const [nonce, command] = [digit.repeat(32), { op: 'cas', key: 'colour', expected: 'red' }];
  const body = new TextEncoder().encode(JSON.stringify({ ...command, value: 'blue' }));
  const outcome = await fetchJson(`${http}/v1/transactions?nonce=${nonce}`, {
    method: 'POST',
    body,
  });
  assert.equal(outcome.id, transactionId(nonce, body));
  const receipt = await eventually(() =>
    fetchJson(`${http}/v1/transactions/${outcome.id}/receipt`),
  );
  return { outcome, receipt };
}

/**
 * Has every validator endorse `committee`, and waits until that runs `epoch`.
 * @type {(epoch: number, committee: object) => Promise<void>}
 */
async function change(epoch, committee) {
  const file = join(network.folder, `epoch-${epoch}.toml`);
  writeFileSync(file, stringify(committee));
  // A fourth order could come after the change, and start another.
  for (const { config } of network.nodes.slice(0, 3)) {
    hammerhead('reconfigure', '--config', config, '--committee', file, '--force');
  }
  for (const node of network.nodes) {
    await eventually(async () =>
      assert.equal((await fetchJson(`${node.http}/v1/status`)).epoch, epoch),
    );
  }
}

const early = await failedSwap('1');
const [heavy, ...others] = first.member;
const member = [{ ...heavy, name: 'Zoë', stake: 2, api: 'https://zoe.example.org' }, ...others];
await change(1, { ...first, member });
const middle = await failedSwap('2');
const parameters = { ...first.parameters, protocol: 2, policy_options: { strikes: true } };
await change(2, { ...first, member: member.toReversed(), parameters });
const late = await failedSwap('3');

/** @type {(receipt: object) => { status: number | null, stdout: string }} */
function verifyWithTheProgram(receipt) {
  const args = ['verify', '--json', '--committee', firstFile, '-'];
  return spawnSync(PROGRAM, args, { input: JSON.stringify(receipt), encoding: 'utf8' });
}

test('receipts verify across changes of members and of protocol', () => {
  for (const [epoch, { outcome, receipt }] of [early, middle, late].entries()) {
    const { id, commit } = outcome;
    const result = epoch === 2 ? '{"ok":false,"previous":null}' : null;
    const bytes = result && new TextEncoder().encode(result);
    assert.deepEqual(verify(receipt, first), { id, commit, epoch, result: bytes });
    assert.deepEqual(JSON.parse(verifyWithTheProgram(receipt).stdout), {
      id,
      commit,
      epoch,
      result,
    });
  }
  assert.equal(late.receipt.result, late.outcome.result);
});

test('a result that is altered, removed or added is refused', () => {
  const success = late.receipt.result.replace('false', 'true');
  const forgeries = [
    ...[success, '', null, undefined, { hex: 'ff' }].map((result) => ({ ...late.receipt, result })),
    { ...late.receipt, version: 1, result: undefined },
    { ...early.receipt, result: success },
    { ...early.receipt, version: 2, result: success },
  ];
  for (const forgery of forgeries) {
    assert.throws(() => verify(forgery, first), /proves nothing/);
    assert.equal(verifyWithTheProgram(forgery).status, 1);
  }
});

test('so is any other change, and another network', () => {
  /** @type {[RegExp, (receipt: any) => unknown][]} */
  const changes = [
    [/does not cover/, (receipt) => (receipt.id = early.receipt.id)],
    [/does not cover/, (receipt) => (receipt.commit += 1)],
    [/too long/, (receipt) => receipt.in_commit.siblings.push(receipt.id)],
    [/did not sign/, (receipt) => (receipt.certified.checkpoint.commit += 1)],
    [/not a quorum/, (receipt) => (receipt.certified.signers = '07')],
    [/no member/, (receipt) => (receipt.certified.signers = '1f')],
    [/epoch 0/, (receipt) => receipt.handovers.shift()],
    [/took over/, (receipt) => (receipt.handovers[0].members[1].stake = 100)],
    [/took over/, (receipt) => delete receipt.handovers[1].parameters],
    // Wrapped to 64 bits, this stake would hash as 1 and count as a quorum by itself.
    [/out of range/, (receipt) => (receipt.handovers[0].members[1].stake = `${2n ** 64n + 1n}`)],
  ];
  for (const [cause, alter] of changes) {
    const receipt = structuredClone(late.receipt);
    alter(receipt);
    assert.throws(() => verify(receipt, first), cause);
  }
  assert.throws(() => verify(early.receipt, { ...first, parameters }), /did not sign/);
});

test('a network that begins under protocol 2 has its own chain id', async (context) => {
  const solo = new Network('--validators 1');
  context.after(() => solo.close());
  await solo.start(0);
  const route = `${solo.nodes[0].http}/v1/transactions`;
  const { id } = await fetchJson(route, { method: 'POST', body: '' });
  const receipt = await eventually(() => fetchJson(`${route}/${id}/receipt`));
  const file = parse(readFileSync(join(solo.folder, 'committee.toml'), 'utf8'));
  assert.deepEqual(verify(receipt, file).result, new TextEncoder().encode('1'));
});
