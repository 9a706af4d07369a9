import assert from 'node:assert/strict';
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { after, test } from 'node:test';

import { PATIENCE_MS, launch, painted } from './browser.js';
import { Network, eventually } from './network.js';

/** @import { Page } from 'playwright-core' */

const MARKUP = '<img src=x onerror=alert(1)>';
const browser = await launch();
after(() => browser.close());

/**
 * Runs `check` on a node's page. A script's error, a dialog or a request elsewhere fails the test.
 * @type {(url: string, check: (page: Page) => Promise<void>) => Promise<void>}
 */
async function withStatusPage(url, check) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 } });
  page.setDefaultTimeout(PATIENCE_MS);
  /** @type {string[]} */
  const problems = [];
  page.on('pageerror', (error) => problems.push(error.message));
  page.on('dialog', (dialog) => problems.push(dialog.message()));
  page.on('request', (request) => request.url().startsWith(url) || problems.push(request.url()));
  try {
    await page.goto(url);
    await check(page);
  } finally {
    await page.close();
    assert.deepEqual(problems, []);
  }
}

/** @type {(page: Page, selector: string, hasText: string | RegExp) => Promise<void>} */
const shows = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

/** @type {(page: Page, payload: string) => Promise<void>} */
async function submit(page, payload) {
  await page.getByLabel('Submit a transaction').fill(payload);
  await page.getByRole('button', { name: 'Submit' }).click();
}

/** @type {(page: Page, name: string) => Promise<void>} */
async function photograph(page, name) {
  const folder = process.env.SCREENSHOTS;
  await painted(page);
  if (folder) await page.screenshot({ path: join(folder, `${name}.png`), fullPage: true });
}

test('the page follows a committee from no quorum to a demotion, and to its end', async (t) => {
  const network = new Network(
    '--validators 4 --window 4 --leader-timeout 300ms --policy-option strikes=false',
  );
  t.after(() => network.close());
  const [first] = await network.start(0, 1);
  await withStatusPage(network.nodes[0].http, async (page) => {
    await shows(page, '#health', /no quorum.*2 of 4/i);
    const standings = await page.locator('#members td:last-child').allInnerTexts();
    assert.match(standings.join('\n'), /^(absent \(.+\)\n){2}good\ngood$/);
    await photograph(page, 'no-quorum');
    await network.start(2);
    await shows(page, '#health', 'commits advance');
    await shows(page, '#members tr:nth-child(1)', /validator-3.*none.*absent.*it scored 0/);
    await shows(page, '#members tr:nth-child(3)', /validator-1.*up/);
    await shows(page, '#census', /3 of 4 reached · 1 demoted$/);

    const lastRound = async () => Number(await page.evaluate('dagViewer.visible.to'));
    const seen = await lastRound();
    for (const count of [1, 2, 3]) {
      await submit(page, 'the same words');
      await shows(page, '#outcome', new RegExp(`^Executed in commit \\d+\\. Result: ${count}$`));
    }
    await shows(page, '#figures dd', /[1-9]\d* tx\/s/);
    await shows(page, '#figures dd', /\d ms/);
    await eventually(async () => assert((await lastRound()) > seen + 2));
    await photograph(page, 'healthy');

    await page.emulateMedia({ colorScheme: 'dark' });
    await page.locator('body[data-theme=dark]').waitFor();
    await page.setViewportSize({ width: 420, height: 800 });
    await photograph(page, 'narrow');
    assert(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));

    await network.start(3);
    await shows(page, '#census', '4 of 4 reached · 1 demoted, as is normal');
    await shows(page, '#policy', 'even when all are healthy');
    await eventually(async () => assert.equal(await page.locator('td.node-warning').count(), 0));

    first.kill('SIGKILL');
    await shows(page, '#health', 'does not answer');
    await network.start(0);
    await shows(page, '#health', 'commits advance');
  });
});

test('the page says who is benched, and why', async (t) => {
  // Nobody can be demoted, so the absent validator keeps its slots and is struck again and again.
  const network = new Network('--validators 4 --demote-percent 0 --leader-timeout 300ms');
  t.after(() => network.close());
  await network.start(0, 1, 2);
  await withStatusPage(network.nodes[0].http, async (page) => {
    const why = /validator-3.*benched until commit \d+ for strike \d.*leader of round \d+/;
    await shows(page, '#members tr:first-child', why);
  });
});

test('neither a double click nor a retry executes twice', async (t) => {
  const network = new Network('--validators 1');
  t.after(() => network.close());
  await network.start(0);
  await withStatusPage(network.nodes[0].http, async (page) => {
    await submit(page, 'once');
    await shows(page, '#outcome', /Result: 1$/);
    // The slowest double click: its second half comes after the answer.
    await page.getByRole('button', { name: 'Submit' }).click({ force: true });

    await page.route('**/v1/transactions', (route) => route.fetch().then(() => route.abort()), {
      times: 1,
    });
    await submit(page, 'unanswered');
    await shows(page, '#outcome', 'sending it again is safe');
    await submit(page, 'another');
    await shows(page, '#outcome', /Result: \d+$/);
    assert.match(await page.locator('#outcome').innerText(), /Result: 3$/);
    await submit(page, 'unanswered');
    await shows(page, '#outcome', /Result: [^3]$/);
    assert.match(await page.locator('#outcome').innerText(), /Result: 2$/);
  });
});

test('a reader keeps a selection and the wheel, and is told when the DAG is paused', async (t) => {
  const network = new Network('--validators 1');
  t.after(() => network.close());
  await network.start(0);
  await withStatusPage(network.nodes[0].http, async (page) => {
    await page.setViewportSize({ width: 1280, height: 600 });
    await shows(page, '.dag-summary', 'rounds');
    for (const part of ['#members td', '#figures dd', '.dag-summary']) {
      await page
        .locator(part)
        .first()
        .click({ clickCount: 3, position: { x: 4, y: 8 } });
      const selected = () => page.evaluate(() => String(getSelection()));
      const before = await selected();
      await page.waitForResponse('**/page/state');
      await page.waitForResponse('**/page/state');
      await shows(page, '#notice', 'selected text is paused');
      assert(before.trim() !== '' && (await selected()) === before, part);
    }
    await page.evaluate(() => getSelection()?.removeAllRanges());

    await page.locator('.dag-grid').hover();
    const scrolled = await page.evaluate(() => scrollY);
    await page.mouse.wheel(0, -100);
    await page.waitForFunction((before) => scrollY < before, scrolled);
    assert(await page.locator('.dag-paused').isHidden());
    await page.locator('.dag-grid').click({ position: { x: 20, y: 50 } });
    await photograph(page, 'paused');
    await page.getByRole('button', { name: 'Resume' }).click();
    assert(await page.evaluate('dagViewer.following'));
  });
});

test('a policy that names leaders one by one shows those, and its present demotions', async (t) => {
  const network = new Network('--validators 4 --policy shoal --leader-timeout 300ms');
  t.after(() => network.close());
  await network.start(0, 1, 2);
  await withStatusPage(network.nodes[0].http, async (page) => {
    await shows(page, '#members tr:first-child', /validator-3.*0\sof\s6.*demoted/);
    await shows(page, '#slots', 'Next rounds');
    await page.waitForResponse('**/page/dag');
    await page.waitForResponse('**/page/dag');
    await page.evaluate("dagViewer.select({ kind: 'validator', round: 1, validator: 3 })");
    assert.match(await page.locator('.dag-details').innerText(), /validator-3\s+Demoted now/);
    await photograph(page, 'shoal');
  });
});

test('a guarded node’s page asks for a token, and sends it', async (t) => {
  const network = new Network('--validators 1');
  t.after(() => network.close());
  const [{ config, http }] = network.nodes;
  const tokens = { reader: ['read'], writer: ['read', 'submit'] };
  for (const [name, may] of Object.entries(tokens)) {
    writeFileSync(join(dirname(config), name), `the-secret-of-the-${name}`);
    const entry = `name = "${name}"\nfile = "${name}"\nmay = ${JSON.stringify(may)}`;
    appendFileSync(config, `\n[[api.token]]\n${entry}\n`);
  }
  await network.start(0);
  await withStatusPage(http, async (page) => {
    const enter = async (/** @type {string} */ name) => {
      await page.getByLabel('Token').fill(`the-secret-of-the-${name}`);
      await page.keyboard.press('Enter');
    };
    await shows(page, '#health', 'needs a token that may read');
    await photograph(page, 'token');
    await enter('reader');
    await shows(page, '.dag-summary', 'rounds');
    await submit(page, 'words');
    await shows(page, '#outcome', 'may not submit');
    await enter('writer');
    await submit(page, 'words');
    await shows(page, '#outcome', /Result: 1$/);
  });
});

test('names, results and refusals stay text', async (t) => {
  const network = new Network('--validators 1 --app kv');
  t.after(() => network.close());
  const committee = join(network.folder, 'committee.toml');
  writeFileSync(committee, readFileSync(committee, 'utf8').replace('validator-0', MARKUP));
  await network.start(0);
  await withStatusPage(network.nodes[0].http, async (page) => {
    await shows(page, '#name', MARKUP);
    await submit(page, JSON.stringify({ op: MARKUP }));
    await shows(page, '#outcome', `unknown variant \`${MARKUP}\``);
    for (const previous of ['null', `"${MARKUP}"`]) {
      await submit(page, JSON.stringify({ op: 'put', key: 'a', value: MARKUP }));
      await shows(page, '#outcome', `"previous":${previous}`);
    }
    assert.equal(await page.locator('img').count(), 0);
  });
});

test('the page follows a committee that grows and shrinks', async (t) => {
  const [small, large] = [new Network('--validators 1'), new Network('--validators 40')];
  t.after(() => Promise.all([small.close(), large.close()]));
  await Promise.all([small.start(0), large.start(39)]);
  await withStatusPage(small.nodes[0].http, async (page) => {
    await shows(page, '.dag-summary', /^1 validator · rounds/);
    await page.route('**/page/*', async (route) => {
      const url = large.nodes[39].http + new URL(route.request().url()).pathname;
      await route.fulfill({ response: await route.fetch({ url }) });
    });
    await shows(page, '#name', 'validator-39');
    await shows(page, '.dag-summary', '40 validators');
    assert.equal(await page.locator('#members tr').count(), 40);
    await photograph(page, 'large');
    await page.unrouteAll({ behavior: 'wait' });
    await shows(page, '.dag-summary', /^1 validator · rounds/);
    await eventually(async () => assert.equal(await page.locator('#members tr').count(), 1));
  });
});

test('the page names the nodes through which a validator is reached', async (t) => {
  const network = new Network('--validators 3 --topology line');
  t.after(() => network.close());
  await network.start(0, 1, 2);
  await withStatusPage(network.nodes[0].http, async (page) => {
    await shows(page, '#members tr', /validator-2.*via validator-1/);
  });
});
