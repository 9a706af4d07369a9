// A committee of `hammerhead run` processes on loopback.

import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { PATIENCE_MS, PROGRAM } from './browser.js';

const POLL_MS = 100;

export class Network {
  folder = mkdtempSync(join(tmpdir(), 'hammerhead-network-'));
  /** @type {{ config: string, http: string }[]} */
  nodes;
  /** @type {import('node:child_process').ChildProcess[]} */
  #children = [];

  /** @param {string} flags For `genesis`, split at spaces. */
  constructor(flags) {
    const args = ['genesis', '--json', '--dir', this.folder, ...flags.split(' ')];
    this.nodes = JSON.parse(execFileSync(PROGRAM, args, { encoding: 'utf8' }));
  }

  /**
   * Starts a program that ends with the network.
   * @param {string} program
   * @param {string[]} args
   */
  spawn(program, ...args) {
    const child = spawn(program, args, { stdio: ['ignore', 'ignore', 'inherit'] });
    const kill = () => child.kill('SIGKILL');
    process.once('exit', kill);
    child.once('exit', () => process.off('exit', kill));
    this.#children.push(child);
    return child;
  }

  /**
   * Starts these validators, and waits until they answer.
   * @param {number[]} validators
   */
  async start(...validators) {
    const nodes = validators.map((validator) => this.nodes[validator]);
    const started = nodes.map(({ config }) => this.spawn(PROGRAM, 'run', '--config', config));
    for (const { http } of nodes) await eventually(() => fetch(`${http}/v1/status`));
    return started;
  }

  async close() {
    const alive = this.#children.filter((child) => child.kill('SIGKILL'));
    await Promise.all(alive.map((child) => once(child, 'exit')));
    rmSync(this.folder, { recursive: true });
  }
}

/**
 * Repeats `attempt` until it no longer throws.
 * @template T
 * @param {() => Promise<T>} attempt
 */
export async function eventually(attempt) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(POLL_MS);
  }
}

/** @type {(url: string, request?: RequestInit) => Promise<any>} */
export async function fetchJson(url, request) {
  const response = await fetch(url, request);
  assert(response.ok, `${url}: ${await response.clone().text()}`);
  return response.json();
}
