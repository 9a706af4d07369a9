// The whole run at a glance: a row of scores for each validator, its demotions, and the skips.

import { tickStep } from './axes.js';
import { formatNumber, freshContext } from './dom.js';

/** @import { Scene } from './grid.js' */

const SKIPS_HEIGHT = 18;
const TICKS_HEIGHT = 20;
const RIGHT_MARGIN = 14;

export class Timeline {
  #canvas;
  /** The part that scrolling does not change, and what it was drawn from. */
  #backdrop = document.createElement('canvas');
  /** @type {unknown[]} */
  #drawnFrom = [];

  /** @param {HTMLCanvasElement} canvas */
  constructor(canvas) {
    this.#canvas = canvas;
  }

  /**
   * The round under `x`, with its fraction.
   * @param {Scene['view']} view
   * @param {number} x
   */
  roundAt(view, x) {
    return view.extent.first + (x - view.gutter) / this.#scale(view);
  }

  /** @param {Omit<Scene, 'context'>} state */
  draw(state) {
    const { model, palette, view } = state;
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    if (width === 0 || height === 0) return;
    const sources = [model, palette, width, height, view.gutter, devicePixelRatio];
    if (sources.some((source, place) => source !== this.#drawnFrom[place])) {
      const scene = { ...state, context: freshContext(this.#backdrop, width, height) };
      this.#drawScores(scene);
      this.#drawLabels(scene);
      this.#drawnFrom = sources;
    }
    const context = freshContext(this.#canvas);
    context.drawImage(this.#backdrop, 0, 0, width, height);
    const left = this.#x(view, view.left);
    const right = this.#x(view, Math.min(view.left + view.roundsAcross, model.last + 1));
    context.beginPath();
    context.roundRect(left, 2, Math.max(3, right - left), height - TICKS_HEIGHT, 3);
    context.strokeStyle = palette.text;
    context.lineWidth = 1.5;
    context.stroke();
  }

  /** @param {Scene['view']} view */
  #scale({ extent, gutter }) {
    return (this.#canvas.clientWidth - gutter - RIGHT_MARGIN) / (extent.last + 1 - extent.first);
  }

  /**
   * @param {Scene['view']} view
   * @param {number} round
   */
  #x(view, round) {
    return view.gutter + (round - view.extent.first) * this.#scale(view);
  }

  /**
   * Scores lie over the rounds in which they were earned, and demotions over those that follow.
   * @param {Scene} scene
   */
  #drawScores({ context, model, palette, view }) {
    const row = (this.#canvas.clientHeight - SKIPS_HEIGHT - TICKS_HEIGHT) / model.count;
    const gap = row > 5 ? 1 : 0;
    /** @type {(validator: number, from: number, to: number, share?: number) => void} */
    const fill = (validator, from, to, share = 1) => {
      if (to < from || from > model.last) return;
      const left = Math.round(this.#x(view, from));
      const width = Math.round(this.#x(view, Math.min(to, model.last) + 1)) - left;
      const top = SKIPS_HEIGHT + (validator + 1 - share) * row;
      context.fillRect(left, top, width > 8 ? width - gap : width, row * share - gap);
    };
    const firstKnown = Math.max(model.first, model.orderKnownFrom);
    context.fillStyle = palette.accent;
    model.terms.forEach(({ standing: { round, scores } }, place) => {
      const best = Math.max(1, ...scores);
      scores.forEach((score, validator) => {
        context.globalAlpha = 0.04 + (0.56 * score) / best;
        fill(validator, model.terms[place - 1]?.from ?? firstKnown, round);
      });
    });
    context.globalAlpha = 1;
    context.fillStyle = palette.demoted;
    for (const { standing, from, to } of model.terms) {
      for (const validator of standing.demoted) fill(validator, from, to, gap ? 0.5 : 0.7);
    }
    context.fillStyle = palette.danger;
    for (const { round } of model.skipped) {
      context.fillRect(this.#x(view, round + 0.5) - 1, 6, 2, SKIPS_HEIGHT - 9);
    }
  }

  /** @param {Scene} scene */
  #drawLabels({ context, model, palette, view }) {
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    context.font = `11px ${palette.font}`;
    context.fillStyle = palette.muted;
    context.textBaseline = 'middle';
    context.fillText('skips', 14, SKIPS_HEIGHT / 2 + 2);
    context.fillText('scores and', 14, height / 2 - 7);
    context.fillText('demotions', 14, height / 2 + 7);
    context.textAlign = 'center';
    if (model.terms.length === 0) context.fillText('None in these rounds', width / 2, height / 2);
    const step = tickStep(90 / this.#scale(view));
    for (let round = Math.ceil(model.first / step) * step; round <= model.last; round += step) {
      const label = formatNumber(round);
      const x = Math.min(
        this.#x(view, round + 0.5),
        width - context.measureText(label).width / 2 - 4,
      );
      context.fillText(label, x, height - TICKS_HEIGHT / 2 + 2);
    }
  }
}
