// Keeps the status page up to date.

import { DagViewer } from '../viewer/viewer.js';
import { census, leaderSlots, memberRows, nextLeaders, policyNote } from './committee.js';
import { Figures } from './figures.js';
import { hasSelectedText, isHeld } from './selection.js';
import { enableSubmitting } from './submit.js';
import { authorization, enableTokenEntry, isDenial } from './token.js';

/** @import { NodeState } from './state.js' */

const REFRESH_MS = 1000;
const REFRESH_TIMEOUT_MS = 10_000;

const nodeFigures = new Figures(pagePart('figures'));
const liveViewer = new DagViewer(pagePart('viewer'), { follow: true });

/** @param {string} id */
function pagePart(id) {
  const part = document.getElementById(id);
  if (!part) throw new Error(`The page lacks #${id}.`);
  return part;
}

/**
 * The node's answer, or why it turned the token down, or neither if it gave no answer.
 * @param {string} route
 * @returns {Promise<{ answer?: any, denial?: string }>}
 */
async function askNode(route) {
  try {
    const signal = AbortSignal.timeout(REFRESH_TIMEOUT_MS);
    const response = await fetch(route, { signal, headers: authorization() });
    const body = await response.json();
    if (response.ok) return { answer: body };
    return isDenial(response.status) ? { denial: body.error } : {};
  } catch {
    return {};
  }
}

function askForToken() {
  pagePart('token').hidden = false;
}

/**
 * Leaves equal text alone: a screen reader speaks every change, and a selection would be lost.
 * @type {(id: string, text: string) => void}
 */
function showText(id, text) {
  if (pagePart(id).textContent !== text) pagePart(id).textContent = text;
}

/** @type {(healthy: boolean, words: string) => void} */
function showHealth(healthy, words) {
  pagePart('health').className = healthy ? 'node-good' : 'node-bad';
  showText('health', words);
}

/** @param {NodeState} state */
function showState(state) {
  const { validator, healthy, health } = state.status;
  document.title = (validator === null ? undefined : state.members[validator]?.name) ?? 'observer';
  showText('name', document.title);
  const unsaid = state.no_quorum && !/no quorum/i.test(health);
  showHealth(healthy, unsaid ? `no quorum: ${health}` : health);
  if (!isHeld(pagePart('figures'))) nodeFigures.show(state);
  if (isHeld(pagePart('committee'))) return;
  showText('census', census(state));
  showText('slots', leaderSlots(state).heading);
  pagePart('members').replaceChildren(...memberRows(state));
  showText('leaders', nextLeaders(state));
  showText('policy', policyNote(state));
}

/** Returns false if the node gave no rounds. */
async function refreshViewer() {
  // Whoever has stopped following is looking at rounds that newer data would push out.
  const isWanted = () => liveViewer.following && !isHeld(pagePart('viewer'));
  if (!isWanted()) return true;
  const { answer: view } = await askNode('page/dag');
  if (view && isWanted()) liveViewer.update(view);
  return view !== undefined;
}

async function refreshPage() {
  const { answer: state, denial } = await askNode('page/state');
  document.body.classList.toggle('node-stale', !state);
  if (denial) askForToken();
  if (!state) return showHealth(false, denial ?? 'the node does not answer; these figures are old');
  showState(state);
  const notices = (await refreshViewer()) ? [] : ['The DAG could not be refreshed.'];
  if (['figures', 'committee', 'viewer'].map(pagePart).some(hasSelectedText)) {
    notices.push('The part with selected text is paused.');
  }
  showText('notice', notices.join(' '));
}

async function keepRefreshing() {
  try {
    if (!document.hidden) await refreshPage();
  } finally {
    setTimeout(keepRefreshing, REFRESH_MS);
  }
}

function matchViewerTheme() {
  document.body.dataset.theme = pagePart('viewer').dataset.theme;
}

new MutationObserver(matchViewerTheme).observe(pagePart('viewer'), { attributes: true });
matchViewerTheme();
enableSubmitting(pagePart('submit'), askForToken);
enableTokenEntry(pagePart('token'));
void keepRefreshing();
// For the browser's console.
Object.assign(globalThis, { dagViewer: liveViewer });
