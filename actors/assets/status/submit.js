// The box that submits a transaction.

import { authorization, isDenial } from './token.js';

const SUBMIT_TIMEOUT_MS = 30_000;
/** The status for a retry that executed so long ago that its result has been pruned. */
const RESULT_IS_GONE = 410;

/**
 * @param {HTMLElement} form
 * @param {() => void} askForToken
 */
export function enableSubmitting(form, askForToken) {
  const [input, send] = [form.querySelector('textarea'), form.querySelector('button')];
  const output = form.querySelector('output');
  if (!input || !send || !output) throw new Error('The form lacks a part.');
  /**
   * The key of each text that may have executed unseen. Sent under it again, it executes once.
   * @type {Map<string, string>}
   */
  const unconfirmed = new Map();
  let waiting = false;
  const updateButton = () => (send.disabled = waiting || input.value === '');
  input.addEventListener('input', updateButton);
  form.addEventListener('submit', async (event) => {
    event.preventDefault();
    if (send.disabled) return;
    const text = input.value;
    const key = unconfirmed.get(text) ?? freshKey();
    unconfirmed.set(text, key);
    [waiting, output.className, output.value] = [true, '', 'Waiting for it to execute…'];
    updateButton();
    const { executed, denied, words } = await sendTransaction(text, key);
    if (denied) askForToken();
    if (executed) unconfirmed.delete(text);
    // An empty box leaves nothing for the second half of a double click to send.
    if (executed && input.value === text) input.value = '';
    [waiting, output.className, output.value] = [false, executed ? 'node-good' : 'node-bad', words];
    updateButton();
  });
}

/**
 * @param {string} text
 * @param {string} key
 * @returns {Promise<{ executed: boolean, denied?: boolean, words: string }>}
 */
async function sendTransaction(text, key) {
  try {
    const response = await fetch('v1/transactions', {
      method: 'POST',
      body: text,
      headers: [...authorization(), ['Idempotency-Key', key]],
      signal: AbortSignal.timeout(SUBMIT_TIMEOUT_MS),
    });
    const answer = await response.json();
    if (response.ok) return { executed: true, words: describeOutcome(answer) };
    const { status } = response;
    return { executed: status === RESULT_IS_GONE, denied: isDenial(status), words: answer.error };
  } catch {
    const words = 'No answer. It may still execute; sending it again is safe until you reload.';
    return { executed: false, words };
  }
}

function freshKey() {
  return crypto.getRandomValues(new Uint32Array(4)).join('-');
}

/** @param {{ commit: number, result: string | { hex: string } | null }} outcome */
function describeOutcome({ commit, result }) {
  if (!result) return `Executed in commit ${commit}.`;
  const shown = typeof result === 'string' ? result : `(hex) ${result.hex}`;
  return `Executed in commit ${commit}. Result: ${shown}`;
}
