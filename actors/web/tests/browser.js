// Headless Chromium, and the program that makes the pages.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

import { chromium } from 'playwright-core';

export const REPOSITORY = fileURLToPath(new URL('../../..', import.meta.url));
export const PROGRAM = process.env.HAMMERHEAD ?? join(REPOSITORY, 'target/debug/hammerhead');
export const PATIENCE_MS = 120_000;

/** @param {string[]} args */
export function hammerhead(...args) {
  execFileSync(PROGRAM, args, { stdio: ['ignore', 'ignore', 'inherit'] });
}

export function launch() {
  const folders = (process.env.PATH ?? '').split(delimiter);
  const executablePath = folders.map((folder) => join(folder, 'chromium')).find(existsSync);
  assert(executablePath, 'there is no `chromium` on PATH');
  const off = ['background-networking', 'component-update', 'sync', 'quic', 'gpu'];
  return chromium.launch({ executablePath, args: off.map((feature) => `--disable-${feature}`) });
}

/**
 * Runs `check` on the page at `url`. Any error, dialog or other request fails the test.
 * @param {import('playwright-core').Browser} browser
 * @param {string} url
 * @param {(page: import('playwright-core').Page) => Promise<void>} check
 */
export async function withPage(browser, url, check) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
  page.setDefaultTimeout(PATIENCE_MS);
  /** @type {string[]} */
  const problems = [];
  page.on('pageerror', (error) => problems.push(error.message));
  page.on('console', (line) => line.type() === 'error' && problems.push(line.text()));
  page.on('request', (request) => request.url() !== url && problems.push(request.url()));
  page.on('dialog', (dialog) => {
    problems.push(`dialog: ${dialog.message()}`);
    void dialog.dismiss();
  });
  try {
    await page.goto(url);
    await painted(page);
    assert.deepEqual(problems, []);
    await check(page);
    await painted(page);
    assert.deepEqual(problems, []);
  } finally {
    await page.close();
  }
}

/** @param {import('playwright-core').Page} page */
export function painted(page) {
  return page.evaluate(
    () => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done))),
  );
}
