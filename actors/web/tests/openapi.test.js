// Holds a running node's answers against the description that it serves.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text as textOf } from 'node:stream/consumers';
import { after, test } from 'node:test';

import { Validator } from '@seriousme/openapi-schema-validator';
import { Ajv2020 } from 'ajv/dist/2020.js';

import { PROGRAM } from './browser.js';
import { Network, eventually, fetchJson } from './network.js';

const network = new Network('--validators 4 --window 2 --leader-timeout 200ms');
after(() => network.close());
await network.start(0, 1, 2);
const { http } = network.nodes[0];

const validator = new Validator();
const verdict = await validator.validate(await fetchJson(`${http}/openapi.json`));
/** @type {Record<string, Record<string, any>>} */
const paths = JSON.parse(JSON.stringify(validator.resolveRefs().paths), (_, value) =>
  // Clients must allow for new fields, but here one that is not described is a fault.
  value?.properties ? { ...value, additionalProperties: false } : value,
);
const ajv = new Ajv2020();
/** @type {Set<string>} */
const tried = new Set();

/** @type {(response: Response, lines: number) => Promise<string[]>} */
async function firstLines(response, lines) {
  let text = '';
  for await (const part of response.body?.pipeThrough(new TextDecoderStream()) ?? []) {
    text += part;
    if (text.split('\n').length > lines) break;
  }
  return text.split('\n').slice(0, lines);
}

/**
 * Requests `url`, an instance of `path`, and checks the answer against its description.
 * @param {string} path
 * @param {{ url?: string, body?: BodyInit, status?: number, lines?: number }} options
 */
async function check(path, { url = path, body, status = 200, lines } = {}) {
  const method = body === undefined ? 'get' : 'post';
  const { responses, parameters = [] } = paths[path][method];
  const described = parameters.map((/** @type {{ name: string }} */ { name }) => name);
  for (const name of new URL(url, http).searchParams.keys()) {
    assert(described.includes(name), `${path} does not describe \`${name}\``);
    tried.add(`${path}?${name}`);
  }
  const response = await fetch(http + url, { method, body });
  assert.equal(response.status, status, url);
  const [type] = (response.headers.get('content-type') ?? '').split(';');
  const { schema } = responses[status].content[type];
  if (response.ok) tried.add(`${path} ${status}`);
  const texts = lines ? await firstLines(response, lines) : [await response.text()];
  const values = schema ? texts.map((text) => JSON.parse(text)) : [];
  for (const value of values) assert(ajv.validate(schema, value), `${url}: ${ajv.errorsText()}`);
  return values[0];
}

/** The order that `hammerhead reconfigure` sends to node 0, caught on its way. */
async function stagingOrder() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());
  const committee = join(network.folder, 'committee.toml');
  const flags = ['--config', network.nodes[0].config, '--committee', committee];
  network.spawn(PROGRAM, 'reconfigure', ...flags, '--url', `127.0.0.1:${port}`);
  const [request, response] = await once(server, 'request');
  const order = await textOf(request);
  response.setHeader('connection', 'close').end('{"epoch":0,"next":null}');
  server.close();
  return order;
}

test('the description is valid OpenAPI', () => assert.deepEqual(verdict, { valid: true }));

test('every described success and parameter is real, and has the described shape', async () => {
  await eventually(async () => assert((await fetchJson(`${http}/v1/schedule`)).demotions[0]));
  const [submit, batches] = ['/v1/transactions', '/v1/batches'];
  const url = `${submit}?nonce=${'0'.repeat(32)}`;
  const { id, commit } = await check(submit, { url, body: new Uint8Array([255]) });
  await check(submit, { url: `${submit}?wait=false`, body: '', status: 202 });
  await check(batches, { url: `${batches}?outcomes=true`, body: new Uint8Array(40), lines: 2 });
  await check('/v1/transactions/{id}', { url: `${submit}/${id}` });
  const receipt = { url: `${submit}/${id}/receipt?commit=${commit}` };
  await eventually(() => check('/v1/transactions/{id}/receipt', receipt));
  await check('/v1/reconfigure', { body: await stagingOrder() });
  await check('/v1/commits', { url: '/v1/commits?from=1&limit=50' });
  await check('/v1/commits/stream', { url: `/v1/commits/stream?from=${commit}`, lines: 2 });
  await check('/v1/commits/stream', { url: '/v1/commits/stream?tag=key%3Da', lines: 1 });
  await check('/v1/dag', { url: '/v1/dag?from=1&to=50' });
  await check('/v1/query/{path}', { url: '/v1/query/value' });
  await check('/v1/query/{path}', { url: '/v1/query/value?fresh=true' });
  await eventually(() => check('/healthz'));
  for (const path of ['/v1/status', '/v1/schedule', '/metrics', '/openapi.json', '/']) {
    await check(path);
  }

  const promised = Object.entries(paths).flatMap(([path, methods]) =>
    Object.values(methods).flatMap(({ responses, parameters = [] }) => [
      ...Object.keys(responses).flatMap((status) => (status < '300' ? `${path} ${status}` : [])),
      ...parameters.flatMap((/** @type {{ name: string, in: string }} */ parameter) =>
        parameter.in === 'query' ? `${path}?${parameter.name}` : [],
      ),
    ]),
  );
  assert.deepEqual([...tried].sort(), promised.sort());
});

test('errors have the described shape', async () => {
  await check('/v1/batches', { body: 'short', status: 400 });
  await check('/v1/transactions', { body: new Uint8Array(2 ** 20 + 1), status: 413 });
  await check('/v1/query/{path}', { url: '/v1/query/nothing', status: 404 });
});
