// The viewer's elements: heading, toolbar, canvases, side panel and legend.

import { button, element, formatNumber, freshContext, plural } from './dom.js';
import { drawAnchor, drawVertex, strokeWeak } from './marks.js';

/** @import { Palette, Pen } from './marks.js' */
/** @import { Model } from './model.js' */
/** @import { DagViewer } from './viewer.js' */
/** @typedef {ReturnType<typeof buildLayout>} Layout */

export const ZOOM_STEP = 1.4;
const SWATCH = 22;
const SWATCH_SPOT = { x: SWATCH / 2, y: SWATCH / 2, radius: 5 };

/** @type {[string, (pen: Pen) => void][]} */
const LEGEND = [
  ['Vertex, by commit', (pen) => drawVertex(pen, SWATCH_SPOT, pen.palette.commits[0])],
  ['Not ordered', (pen) => drawVertex(pen, SWATCH_SPOT, undefined)],
  ['Order not kept', (pen) => drawVertex(pen, SWATCH_SPOT, pen.palette.link)],
  ['Direct commit', (pen) => drawAnchor(pen, SWATCH_SPOT, 'direct', pen.palette.commits[0])],
  ['Indirect commit', (pen) => drawAnchor(pen, SWATCH_SPOT, 'indirect', pen.palette.commits[0])],
  ['Skipped', (pen) => drawAnchor(pen, SWATCH_SPOT, 'skipped', undefined)],
  ['Skipped, no vertex', (pen) => drawAnchor(pen, SWATCH_SPOT, 'missing', undefined)],
  [
    'Weak link',
    (pen) => {
      pen.context.moveTo(0, SWATCH / 2);
      pen.context.lineTo(SWATCH, SWATCH / 2);
      strokeWeak(pen, 1.5);
    },
  ],
  [
    'Demoted',
    ({ context, palette }) => {
      context.fillStyle = palette.demoted;
      context.fillRect(2, 7, 18, 8);
    },
  ],
  [
    'Score, low to high',
    ({ context, palette }) => {
      context.fillStyle = palette.accent;
      [0.1, 0.35, 0.6].forEach((alpha, place) => {
        context.globalAlpha = alpha;
        context.fillRect(2 + 6 * place, 7, 6, 8);
      });
    },
  ],
];

const KEY_HINTS = [
  ['← ↑ ↓ →', 'move the selection'],
  ['N P', 'next, previous skip'],
  ['V', 'vertex or validator'],
  ['+ −', 'zoom'],
  ['G', 'go to a round'],
  ['Home End', 'first, newest round'],
];

function keyHints() {
  const rows = KEY_HINTS.flatMap(([keys, effect]) => [
    element('dt', {}, ...keys.split(' ').map((key) => element('kbd', {}, key))),
    element('dd', {}, effect),
  ]);
  return element('dl', { class: 'dag-keys' }, ...rows);
}

/**
 * @param {HTMLElement} root
 * @param {DagViewer} viewer
 */
export function buildLayout(root, viewer) {
  const named = (/** @type {string} */ title) => ({ title, 'aria-label': title });
  const parts = {
    title: element('h1'),
    summary: element('p', { class: 'dag-summary' }),
    note: element('p', { class: 'dag-note' }),
    paused: element(
      'p',
      { class: 'dag-paused', role: 'status', hidden: '' },
      'Paused, so that these rounds stay in view. ',
      button('Resume', { class: 'dag-link' }, () => {
        viewer.select(undefined);
        viewer.follow(true);
        viewer.focus();
      }),
    ),
    jump: element('input', {
      type: 'number',
      placeholder: 'Go to round',
      'aria-label': 'Go to round',
    }),
    skips: [
      button('‹', named('Previous skipped anchor'), () => viewer.goToSkip(-1)),
      button('Next skip ›', { title: 'Next skipped anchor' }, () => viewer.goToSkip(1)),
    ],
    follow: button('Newest', { title: 'Keep the newest round in view' }, () =>
      viewer.follow(!viewer.following),
    ),
    grid: element('canvas', {
      class: 'dag-grid',
      tabindex: '0',
      role: 'application',
      'aria-label': 'The DAG. Arrow keys select a vertex.',
    }),
    timeline: element('canvas', {
      class: 'dag-timeline',
      role: 'img',
      'aria-label': 'Scores, demotions and skips over all rounds',
    }),
    details: element('section', { class: 'dag-details', 'aria-live': 'polite' }),
    legend: element('ul', { class: 'dag-legend', 'aria-label': 'Legend' }),
  };
  const group = (/** @type {Node[]} */ ...buttons) =>
    element('div', { class: 'dag-group' }, ...buttons);
  const toolbar = element(
    'div',
    { class: 'dag-toolbar' },
    parts.jump,
    group(...parts.skips),
    group(
      button('−', named('Zoom out'), () => viewer.zoom(1 / ZOOM_STEP)),
      button('+', named('Zoom in'), () => viewer.zoom(ZOOM_STEP)),
    ),
    parts.follow,
    button('◐', named('Light or dark'), () =>
      viewer.setTheme(root.dataset.theme === 'dark' ? 'light' : 'dark'),
    ),
  );
  root.classList.add('dag');
  // A click on text then leaves the focus in the viewer, where its keys work.
  root.tabIndex = -1;
  root.replaceChildren(
    element(
      'header',
      {},
      element('div', { class: 'dag-heading' }, parts.title, parts.summary),
      toolbar,
      parts.note,
    ),
    element('div', { class: 'dag-plot' }, parts.grid, parts.paused, parts.timeline),
    element('aside', {}, parts.details, keyHints()),
    parts.legend,
  );
  return parts;
}

/**
 * @param {Layout} layout
 * @param {Model} model
 */
export function showHeading({ title, summary, note, skips }, model) {
  const { count, data, first, last, skipped } = model;
  const commits = data.commits.filter(({ anchor: [round] }) => round >= first && round <= last);
  title.textContent = data.title;
  note.textContent = data.note;
  summary.textContent = [
    plural(count, 'validator'),
    data.rounds.length > 0 ? `rounds ${formatNumber(first)} to ${formatNumber(last)}` : 'no rounds',
    plural(commits.length, 'commit'),
    `${formatNumber(skipped.length)} skipped`,
    `${data.policy}${data.pipelined ? ', pipelined' : ''}`,
  ].join(' · ');
  for (const skip of skips) skip.disabled = skipped.length === 0;
}

/**
 * @param {Layout} layout
 * @param {Palette} palette
 */
export function showLegend({ legend }, palette) {
  const items = LEGEND.map(([label, draw]) => {
    const swatch = element('canvas', { 'aria-hidden': 'true' });
    draw({ context: freshContext(swatch, SWATCH, SWATCH), palette });
    return element('li', {}, swatch, label);
  });
  legend.replaceChildren(...items);
}
