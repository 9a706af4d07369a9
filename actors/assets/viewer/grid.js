// Draws the part of the DAG that is in view.

import { drawAxes } from './axes.js';
import { drawLinks, drawLinksOf } from './links.js';
import { commitColour, drawAnchor, drawVertex } from './marks.js';
import { isSkipped } from './model.js';

/** @import { Pen } from './marks.js' */
/** @import { Model } from './model.js' */
/** @import { Viewport } from './viewport.js' */

/**
 * A place in the grid, or a validator as it stood in one round.
 * @typedef {{ kind: 'place' | 'validator', round: number, validator: number }} Selection
 */
/** @typedef {Pen & { model: Model, view: Viewport, selection: Selection | undefined }} Scene */

/** How much of their colour the other commits keep while one is selected. */
const FADED = 0.4;
/** In rows flatter than this, vertices are paler so that the anchors stand out. */
const CROWDED_ROW = 12;
const CROWDED_ALPHA = 0.55;

/** @param {Scene} scene */
function drawStandings({ context, model, palette, view }) {
  const { from, to } = view.visible;
  const height = view.row * (view.row > CROWDED_ROW ? 0.62 : 1);
  for (const term of model.terms.filter((term) => term.to >= from && term.from <= to)) {
    const left = view.x(Math.max(term.from, from - 1) - 0.5);
    const width = view.x(Math.min(term.to, to + 1) + 0.5) - left;
    context.fillStyle = palette.demoted;
    context.globalAlpha = 0.2;
    for (const validator of term.standing.demoted) {
      context.fillRect(left, view.y(validator) - height / 2, width, height);
    }
    context.globalAlpha = 1;
    context.fillStyle = palette.rule;
    context.fillRect(Math.round(left), 0, 1, view.height);
  }
}

/** @param {Scene} scene */
function drawHighlights({ context, model, palette, selection, view }) {
  const { from, to } = view.visible;
  context.globalAlpha = 0.07;
  context.fillStyle = palette.danger;
  for (let round = from; round <= to; round++) {
    const anchor = model.anchors.get(round);
    if (anchor && isSkipped(anchor))
      context.fillRect(view.x(round - 0.5), 0, view.column, view.height);
  }
  if (selection?.kind === 'validator') {
    context.globalAlpha = 0.12;
    context.fillStyle = palette.accent;
    context.fillRect(0, view.y(selection.validator - 0.5), view.width, view.row);
  }
  context.globalAlpha = 1;
}

/** @param {Scene} scene */
function drawVertices(scene) {
  const { context, model, palette, selection, view } = scene;
  const { from, to, top, bottom } = view.visible;
  const { radius } = view;
  const full = view.row > CROWDED_ROW ? 1 : CROWDED_ALPHA;
  const spot = (/** @type {number} */ round, /** @type {number} */ author) => ({
    x: view.x(round),
    y: view.y(author),
    radius,
  });
  const chosen =
    selection?.kind === 'place'
      ? model.vertices(selection.round).get(selection.validator)
      : undefined;
  for (let round = from; round <= to; round++) {
    const leader = model.anchors.get(round)?.leader;
    for (const [author, { commit }] of model.vertices(round)) {
      if (author < top || author > bottom || author === leader) continue;
      context.globalAlpha =
        chosen?.commit === undefined || chosen.commit === commit ? full : full * FADED;
      const unknown = round < model.orderKnownFrom ? palette.link : undefined;
      drawVertex(scene, spot(round, author), commitColour(palette, commit) ?? unknown);
    }
  }
  context.globalAlpha = 1;
  for (let round = from; round <= to; round++) {
    const anchor = model.anchors.get(round);
    if (!anchor) continue;
    drawAnchor(
      scene,
      spot(round, anchor.leader),
      anchor.outcome,
      commitColour(palette, anchor.commit),
    );
  }
}

/** @param {Scene} scene */
export function drawGrid(scene) {
  const { context, palette, selection, view } = scene;
  const place = selection?.kind === 'place' ? selection : undefined;
  drawHighlights(scene);
  drawStandings(scene);
  drawLinks(scene);
  if (place) drawLinksOf(scene, place.round, place.validator);
  drawVertices(scene);
  if (place) {
    context.beginPath();
    context.arc(
      view.x(place.round),
      view.y(place.validator),
      view.radius * 1.5 + 6,
      0,
      2 * Math.PI,
    );
    context.strokeStyle = palette.accent;
    context.lineWidth = 2;
    context.stroke();
  }
  drawAxes(scene);
}
