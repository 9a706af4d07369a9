import assert from 'node:assert/strict';
import { mkdtempSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { pathToFileURL } from 'node:url';

import { REPOSITORY, hammerhead, launch, painted, withPage } from './browser.js';
import { generateTrace } from './traces.js';

/** @import { Page } from 'playwright-core' */
/** @import { ViewData } from '../../assets/viewer/format.js' */
/** @typedef {import('playwright-core').JSHandle<import('../../assets/viewer/viewer.js').DagViewer>} Viewer */

const VECTORS = join(REPOSITORY, 'protocol/tests/vectors');
const scratch = mkdtempSync(join(tmpdir(), 'hammerhead-viewer-'));
const pageFile = join(scratch, 'page.html');
const browser = await launch();
after(async () => {
  await browser.close();
  rmSync(scratch, { recursive: true });
});

/** @type {(trace: string, check: (page: Page, viewer: Viewer) => Promise<void>) => Promise<void>} */
function view(trace, check) {
  rmSync(pageFile, { force: true });
  hammerhead('replay', trace, '--html', pageFile);
  return withPage(browser, pathToFileURL(pageFile).href, async (page) =>
    check(page, await page.evaluateHandle('dagViewer')),
  );
}

const vector = (/** @type {string} */ name) => join(VECTORS, `${name}.json`);
const details = (/** @type {Page} */ page) => page.locator('.dag-details').innerText();
const visible = (/** @type {Viewer} */ viewer) => viewer.evaluate((it) => it.visible);

/** @type {(page: Page) => Promise<ViewData>} */
const dataOf = async (page) => JSON.parse((await page.locator('#data').textContent()) ?? '');

/** @type {(name: string, shape: Parameters<typeof generateTrace>[0]) => string} */
function generated(name, shape) {
  const path = join(scratch, name);
  writeFileSync(path, JSON.stringify(generateTrace(shape)));
  return path;
}

/** @type {(page: Page, viewer: Viewer, place: number[], x?: number) => Promise<void>} */
async function click(page, viewer, place, x) {
  const at = await viewer.evaluate((it, [round, author]) => it.locate(round, author), place);
  await page.locator('.dag-grid').click({ position: { x: x ?? at.x, y: at.y } });
}

/** @type {(page: Page, viewer: Viewer, place: number[]) => Promise<string>} */
async function colourAt(page, viewer, place) {
  await painted(page);
  return viewer.evaluate((it, [round, author]) => {
    const { x, y } = it.locate(round, author);
    return String(
      document.querySelector('canvas')?.getContext('2d')?.getImageData(x, y, 1, 1).data,
    );
  }, place);
}

test('the skip key visits exactly the anchors that each vector skips', async () => {
  const suffix = '.commits.json';
  const names = readdirSync(VECTORS).filter((name) => name.endsWith(suffix));
  assert(names.length > 0);
  for (const name of names) {
    /** @type {{ skipped: number[][] }[]} */
    const commits = JSON.parse(readFileSync(join(VECTORS, name), 'utf8'));
    const skipped = commits.flatMap((commit) => commit.skipped);
    await view(vector(name.replace(suffix, '')), async (page) => {
      assert.match(
        await page.locator('.dag-summary').innerText(),
        new RegExp(` ${skipped.length} skipped`),
      );
      for (const [round, leader] of skipped) {
        await page.keyboard.press('n');
        assert.match(
          await details(page),
          new RegExp(`^Round ${round}, validator ${leader}\\s+Skipped`),
        );
      }
    });
  }
});

test('a crashed validator is skipped for want of a vertex, then demoted for its score', () =>
  view(vector('crashed-validator-is-demoted'), async (page, viewer) => {
    await click(page, viewer, [4, 1]);
    assert.match(await details(page), /Skipped.*has no vertex.*anchor of\s+round 6/s);
    await click(page, viewer, [8, 1], 40);
    assert.match(await details(page), /Not demoted in round 4/);
    await click(page, viewer, [9, 1]);
    await click(page, viewer, [9, 1], 40);
    assert.match(
      await details(page),
      /Demoted in round 9.*0 points; the best had 2.*rank 1 of 4.*stake of 1 out of 4/s,
    );
  }));

test('a late leader is said to be benched, and why', () =>
  view(vector('strikes-late-leader'), async (page, viewer) => {
    await click(page, viewer, [9, 3]);
    await click(page, viewer, [9, 3], 40);
    assert.match(
      await details(page),
      /Demoted and benched in round 9.*went on without its anchor/s,
    );
  }));

test('a skip leads on to its own demotion, and explains the round after it', () =>
  view(
    generated('late.json', { count: 7, rounds: 120, crashed: [0], crashRound: 70, window: 4 }),
    async (page, viewer) => {
      const { anchors, standings } = await dataOf(page);
      const skip = anchors.find(({ outcome }) => outcome === 'missing');
      assert(skip);
      const demotions = standings.filter(({ demoted }) => demoted.includes(skip.leader));
      const following = demotions.find(({ commit }) => commit >= skip.commit);
      assert(following && following !== demotions[0], 'it was demoted earlier, on a tie');

      await viewer.evaluate((it, round) => it.goToRound(round), skip.round + 1);
      assert.match(await details(page), /no anchor, because that of round \d+ was skipped/);
      await viewer.evaluate((it, round) => it.goToRound(round), skip.round);
      await page.locator('p', { hasText: 'leader was demoted' }).getByRole('button').click();
      assert.match(await details(page), new RegExp(`Demoted in round ${following.round + 1}\\b`));
      assert.match(await details(page), /earns a point for each of its vertices/);
    },
  ));

test('history that a run has not kept is not drawn as unordered', () => {
  const scenario = join(scratch, 'pruned.toml');
  writeFileSync(scenario, 'load = 200\nduration = "6s"\nsnapshot_bytes = 1048576\nkeep_bytes = 0');
  hammerhead('sim', scenario, '--html', pageFile);
  return withPage(browser, pathToFileURL(pageFile).href, async (page) => {
    const { orderKnownFrom, rounds } = await dataOf(page);
    assert(rounds[0].round < orderKnownFrom);
    assert(Number(await page.evaluate('dagViewer.visible.to')) >= orderKnownFrom);
    assert.match(await page.locator('.dag-note').innerText(), /pruned.*report's totals/);
    await page.evaluate(`dagViewer.goToRound(${rounds[0].round})`);
    assert.match(await details(page), /unknown: that history is not kept/);
    await page.keyboard.press('v');
    assert.match(await details(page), /Standing unknown/);
  });
});

test('a run of several epochs says that only its last is drawn', () => {
  const scenario = join(scratch, 'epochs.toml');
  writeFileSync(scenario, 'load = 200\nduration = "3s"\n[[change]]\nat = "1s"\nwindow = 5');
  hammerhead('sim', scenario, '--html', pageFile);
  return withPage(browser, pathToFileURL(pageFile).href, async (page) => {
    const note = await page.locator('.dag-note').innerText();
    assert.match(note, /only the last epoch, number 1.*report's totals/);
    await page.evaluate('dagViewer.goToRound(1)');
    assert.doesNotMatch(await details(page), /Not ordered/);
  });
});

test('keys work after a click on text, and a narrow window hides nothing', () =>
  view(vector('crashed-validator-is-demoted'), async (page) => {
    for (const text of ['h1', '.dag-details h2', '.dag-legend li']) {
      await page.keyboard.press('Escape');
      await page.locator(text).first().click();
      await page.keyboard.press('n');
      assert.match(await details(page), /Skipped\s.*led this round/s, text);
    }
    await page.setViewportSize({ width: 380, height: 700 });
    await page.keyboard.press('v');
    assert(await page.locator('.dag-keys').isVisible());
    const isWhole = (/** @type {Element} */ part) => part.scrollHeight <= part.clientHeight;
    assert(await page.locator('aside').evaluate(isWhole));
    assert(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  }));

test('an anchor with too few links says how many it had', async () => {
  await view(vector('skipped-anchor'), async (page) => {
    await page.getByRole('button', { name: 'Next skip' }).click();
    assert.match(await details(page), /A stake of 0 out of 4.*needs 2.*no path of parents/s);
  });
  await view(vector('indirect-commit'), async (page, viewer) => {
    const anchor = (await dataOf(page)).anchors.find(({ outcome }) => outcome === 'indirect');
    assert(anchor);
    await click(page, viewer, [anchor.round, anchor.leader]);
    assert.match(await details(page), /Committed indirectly.*Only a stake of 1 out of 4/s);
  });
});

test('vertices take the colour of their commit, in light and in dark', () =>
  view(vector('crashed-validator-is-demoted'), async (page, viewer) => {
    const light = await colourAt(page, viewer, [3, 0]);
    assert.equal(await colourAt(page, viewer, [5, 3]), light);
    assert.notEqual(await colourAt(page, viewer, [7, 0]), light);
    await page.emulateMedia({ colorScheme: 'dark' });
    await page.locator('[data-theme=dark]').waitFor();
    assert.notEqual(await colourAt(page, viewer, [3, 0]), light);
  }));

test('titles and names stay text', () => {
  const title = '<!--<script><img src=x onerror=alert(1)>.json';
  const name = '</script><img src=x onerror=alert(1)>';
  return view(
    generated(title, { count: 4, rounds: 12, crashed: [], crashRound: 0 }),
    async (page, viewer) => {
      assert((await page.title()).includes(title));
      const data = { ...(await dataOf(page)), names: Array(4).fill(name) };
      await viewer.evaluate((it, next) => it.update(next), data);
      for (const x of [undefined, 40]) {
        await click(page, viewer, [2, 1], x);
        assert((await details(page)).includes(name));
      }
      assert.equal(await page.locator('img').count(), 0);
    },
  );
});

test('an update keeps the view, or follows the newest round', () =>
  view(
    generated('live.json', { count: 4, rounds: 200, crashed: [], crashRound: 0 }),
    async (page, viewer) => {
      const data = await dataOf(page);
      /** @type {(from: number, to: number) => Promise<void>} */
      const show = (from, to) =>
        viewer.evaluate((it, next) => it.update(next), {
          ...data,
          rounds: data.rounds.slice(from - 1, to),
        });
      await show(1, 100);
      await page.keyboard.press('End');
      await show(21, 120);
      assert.equal((await visible(viewer)).to, 120);
      await click(page, viewer, [110, 2]);
      const held = await visible(viewer);
      await show(51, 150);
      assert.deepEqual(await visible(viewer), held);
      assert.match(await details(page), /^Round 110, validator 2/);
      await show(151, 200);
      assert.equal((await visible(viewer)).from, 151);
    },
  ));

test('100 validators by 3,000 rounds make a small page that can be navigated', () =>
  view(
    generated('large.json', { count: 100, rounds: 3000, crashed: [7, 40, 99], crashRound: 500 }),
    async (page, viewer) => {
      assert(statSync(pageFile).size < 7e6);
      await page.keyboard.press('g');
      await page.keyboard.type('2500\n');
      assert.match(await details(page), /^Round 2,500,.*Committed directly/s);
      const before = await visible(viewer);
      assert(before.from < 2500 && before.to > 2500 && before.bottom === 99);
      for (const key of '+++') await page.keyboard.press(key);
      const zoomed = await visible(viewer);
      assert(zoomed.to - zoomed.from < (before.to - before.from) / 2);
      await page.mouse.move(600, 300);
      await page.mouse.down();
      await page.mouse.move(300, 200);
      await page.mouse.up();
      const dragged = await visible(viewer);
      assert(dragged.from > zoomed.from && dragged.top > zoomed.top);
      await page.mouse.wheel(-2000, 0);
      await page.waitForFunction(`dagViewer.visible.from < ${zoomed.from}`);
      await page.locator('.dag-timeline').click({ position: { x: 125, y: 60 } });
      assert.equal((await visible(viewer)).from, 1);
    },
  ));

test('a vertex that never joined the DAG is not drawn', () => {
  const trace = generateTrace({ count: 4, rounds: 6, crashed: [], crashRound: 0 });
  trace.vertices.push({ round: 2 ** 50, author: 0, parents: [0, 1, 2], weak: [] });
  const path = join(scratch, 'stranded.json');
  writeFileSync(path, JSON.stringify(trace));
  return view(path, async (page) => {
    assert.match(await page.locator('.dag-summary').innerText(), /rounds 1 to 6 /);
  });
});

test('the page never replaces its own trace', () => {
  const path = generated('kept.json', { count: 4, rounds: 6, crashed: [], crashRound: 0 });
  const before = readFileSync(path, 'utf8');
  assert.throws(() => hammerhead('replay', path, '--html', path), { status: 2 });
  assert.equal(readFileSync(path, 'utf8'), before);
});
