// Prometheus scrapes a committee with one validator down. `make test-monitoring` runs this.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, test } from 'node:test';

import { REPOSITORY } from './browser.js';
import { Network, eventually, fetchJson } from './network.js';

const deployed = (/** @type {string} */ name) => join(REPOSITORY, 'deploy', name);
const read = (/** @type {string} */ path) => readFileSync(path, 'utf8');

// Validator 3 never starts, and Prometheus borrows the free port of a network that does not either.
const network = new Network('--validators 4 --window 4 --leader-timeout 200ms');
const spare = new Network('--validators 1');
after(() => Promise.all([network.close(), spare.close()]));
await network.start(0, 1, 2);
const [{ http: node }, { http: prometheus }] = [network.nodes[0], spare.nodes[0]];
const hosts = network.nodes.map(({ http }) => new URL(http).host);

const config = join(network.folder, 'prometheus.yml');
const shipped = read(deployed('prometheus.yml')).replaceAll('5s', '1s');
writeFileSync(config, shipped.replace(/targets: .*/, `targets: ${JSON.stringify(hosts)}`));
copyFileSync(deployed('alerts.yml'), join(network.folder, 'alerts.yml'));
network.spawn(
  'prometheus',
  `--config.file=${config}`,
  `--storage.tsdb.path=${join(network.folder, 'series')}`,
  `--web.listen-address=${new URL(prometheus).host}`,
  '--log.level=warn',
);

/** @type {(args: string[], input?: string) => string} */
const promtool = (args, input) => execFileSync('promtool', args, { input, encoding: 'utf8' });
const submit = () => fetchJson(`${node}/v1/transactions`, { method: 'POST', body: 'x' });
const scrape = async () => (await fetch(`${node}/metrics`)).text();

/** @type {(query: string) => Promise<number[]>} */
async function values(query) {
  const { data } = await fetchJson(`${prometheus}/api/v1/query?${new URLSearchParams({ query })}`);
  return data.result.map((/** @type {{ value: string[] }} */ { value }) => Number(value[1]));
}

/** @type {(query: string) => Promise<void>} */
const holds = (query) => eventually(async () => assert((await values(query)).length > 0, query));

test('promtool accepts the metrics, the config and the rules, and each rule fires', async () => {
  promtool(['check', 'metrics'], await scrape());
  promtool(['check', 'config', deployed('prometheus.yml')]);
  promtool(['test', 'rules', deployed('alerts.test.yml')]);
});

test('the metrics tell what happened', async () => {
  for (let sent = 0; sent < 5; sent++) await submit();
  await fetch(`${node}/v1/batches`, { method: 'POST', body: 'malformed' });
  const here = `instance="${hosts[0]}"`;
  for (const query of [
    'count(hammerhead_transactions_total == 5) == 3',
    `hammerhead_submission_latency_seconds_count{${here}} == 5`,
    `hammerhead_refusals_total{${here},reason="malformed"} == 1`,
    'sum(hammerhead_refusals_total) == 1',
    'sum(hammerhead_healthy) == 3',
    'sum(hammerhead_pending_bytes) == 0',
    'sum(hammerhead_validator_connected) == 9',
    'sum(hammerhead_validator_demoted{validator="3"}) == 3',
    'hammerhead_demotions_total{validator="3"} > 0',
    'hammerhead_leader_skips_total{leader="3"} > 0',
    'hammerhead_leader_timeouts_total{leader="3"} > 0',
    'hammerhead_validator_score{validator="0"} > 0',
    'hammerhead_network_sent_bytes_total > 0 and hammerhead_network_received_bytes_total > 0',
    'count(ALERTS{alertname="HammerheadNodeDown"}) == 1',
    'ALERTS{alertname="HammerheadValidatorUnreachable",validator="3"}',
  ]) {
    await holds(query);
  }
});

test('every query of the dashboard returns numbers', async () => {
  /** @type {{ panels: { targets: { expr: string }[] }[] }} */
  const { panels } = JSON.parse(read(deployed('dashboard.json')));
  const queries = panels.flatMap(({ targets }) => targets.map(({ expr }) => expr));
  assert(queries.length > 0);
  for (const query of queries) {
    const filled = query.replaceAll('$instance', '.*').replaceAll('$__rate_interval', '1m');
    await eventually(async () => {
      await submit();
      const found = await values(filled);
      assert(found.length > 0 && found.every(Number.isFinite), `${query} gives [${found}]`);
    });
  }
});

test('a single figure on the dashboard is that of the present, not the last one seen', () => {
  /** @type {{ panels: { type: string, targets: { instant?: boolean }[] }[] }} */
  const { panels } = JSON.parse(read(deployed('dashboard.json')));
  const targets = panels.filter(({ type }) => type === 'stat').flatMap(({ targets }) => targets);
  assert(targets.length > 0 && targets.every(({ instant }) => instant));
});

test('the rules name only real metrics, and the manual names them all', async () => {
  const [text, manual] = [await scrape(), read(join(REPOSITORY, 'docs/monitoring.md'))];
  for (const [name] of read(deployed('alerts.yml')).matchAll(/hammerhead_\w+/g)) {
    assert.match(text, new RegExp(`^${name}[ {]`, 'm'));
  }
  for (const [, name] of text.matchAll(/^# TYPE hammerhead_(\w+)/gm)) {
    assert.match(manual, new RegExp(`\`${name}[\`{]`));
  }
});
