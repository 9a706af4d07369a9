// The component: holds the data, the view and the selection, and redraws when one changes.

import { freshContext } from './dom.js';
import { explain } from './explain.js';
import { drawGrid } from './grid.js';
import { listen } from './input.js';
import { buildLayout, showHeading, showLegend } from './layout.js';
import { readPalette } from './marks.js';
import { Model } from './model.js';
import { Timeline } from './timeline.js';
import { HEADER_HEIGHT, Viewport, clamp } from './viewport.js';

/** @import { ViewData } from './format.js' */
/** @import { Selection } from './grid.js' */

export class DagViewer {
  #root;
  #layout;
  #timeline;
  #palette;
  #live;
  #following;
  #view = new Viewport();
  #frameRequested = false;
  /** @type {Model | undefined} */
  #model;
  /** @type {Selection | undefined} */
  #selection;

  /**
   * Fills `root`, which needs a height of its own. Nothing is drawn until the first `update`.
   * @param {HTMLElement} root
   * @param {{ follow?: boolean }} options `follow` keeps the newest round in view until the user moves.
   */
  constructor(root, { follow = false } = {}) {
    this.#root = root;
    this.#live = this.#following = follow;
    root.classList.toggle('dag-live', follow);
    this.#layout = buildLayout(root, this);
    this.#timeline = new Timeline(this.#layout.timeline);
    this.#palette = readPalette(root);
    const dark = matchMedia('(prefers-color-scheme: dark)');
    const matchSystem = () => this.setTheme(dark.matches ? 'dark' : 'light');
    dark.addEventListener('change', matchSystem);
    matchSystem();
    listen(root, this.#layout, this);
    new ResizeObserver(() => this.#refit()).observe(this.#layout.grid);
  }

  /** Whether new rounds keep coming. */
  get live() {
    return this.#live;
  }

  get following() {
    return this.#following;
  }

  /** The rounds and validators in view. */
  get visible() {
    return this.#view.visible;
  }

  get showsEveryValidator() {
    return this.#view.rowsDown > this.#view.extent.count - 0.01;
  }

  /**
   * Shows new data. The zoom and selection stay, and so do the rounds in view unless it follows.
   * @param {ViewData} data
   */
  update(data) {
    const model = new Model(data);
    const newCommittee = model.count !== this.#model?.count;
    this.#model = model;
    this.#view.extent = { first: model.first, last: model.last, count: model.count };
    showHeading(this.#layout, model);
    if (newCommittee) {
      this.#measure();
      this.#view.fitValidators();
      // Before that round there are vertices, but no commits to explain.
      this.#view.moveTo(model.orderKnownFrom);
    }
    const round = this.#selection?.round ?? model.first;
    if (newCommittee || round < model.first || round > model.last) this.#selection = undefined;
    this.#explain();
    this.#refit();
  }

  focus() {
    this.#layout.grid.focus({ preventScroll: true });
  }

  /** @param {'light' | 'dark'} theme */
  setTheme(theme) {
    this.#root.dataset.theme = theme;
    this.#palette = readPalette(this.#root);
    showLegend(this.#layout, this.#palette);
    this.#redraw();
  }

  /** @param {boolean} following */
  follow(following) {
    this.#following = following;
    this.#refit();
  }

  /**
   * @param {number} right
   * @param {number} down
   */
  scrollBy(right, down) {
    const { left } = this.#view;
    this.#view.scrollBy(right, down);
    this.follow(this.#following && this.#view.left >= left);
  }

  /**
   * @param {number} factor
   * @param {number} [x]
   * @param {number} [y]
   */
  zoom(factor, x, y) {
    this.#view.zoom(factor, x, y);
    this.#refit();
  }

  /**
   * Centres the round that lies under `x` on the timeline.
   * @param {number} x
   */
  scrubTo(x) {
    this.#view.centre(this.#timeline.roundAt(this.#view, x) - 0.5);
    this.follow(false);
  }

  /**
   * Centres the nearest round that there is, and selects its anchor.
   * @param {number} wanted
   */
  goToRound(wanted) {
    const { first, last } = this.#view.extent;
    const round = clamp(Math.round(wanted), first, last);
    const validator = this.#model?.anchors.get(round)?.leader ?? this.#selection?.validator ?? 0;
    this.#view.centre(round);
    this.select({ kind: 'place', round, validator });
  }

  /**
   * Goes to the next skipped anchor in `direction`, wrapping round at the ends.
   * @param {1 | -1} direction
   */
  goToSkip(direction) {
    const rounds = this.#model?.skipped.map(({ round }) => round) ?? [];
    if (direction < 0) rounds.reverse();
    const { from, to } = this.visible;
    const start = this.#selectionInView()?.round ?? (direction > 0 ? from - 1 : to + 1);
    const next = rounds.find((round) => (round - start) * direction > 0) ?? rounds.at(0);
    if (next !== undefined) this.goToRound(next);
  }

  /**
   * Selects, and holds the view still so that what was selected stays in it.
   * @param {Selection | undefined} selection
   */
  select(selection) {
    this.#selection = selection;
    if (selection) this.#view.reveal(selection.round, selection.validator);
    this.#explain();
    this.follow(this.#following && !selection);
  }

  /**
   * Selects what lies at a point of the grid: a name, a round's number or a place.
   * @param {number} x
   * @param {number} y
   */
  selectAt(x, y) {
    const [model, view] = [this.#model, this.#view];
    if (!model) return;
    const [round, validator] = [view.roundAt(x), view.validatorAt(y)];
    const leader = model.anchors.get(round)?.leader;
    const inRow = y >= HEADER_HEIGHT && validator < model.count;
    // An anchor's mark can be taller than its row.
    const onAnchor = leader !== undefined && Math.abs(y - view.y(leader)) < view.radius * 1.5 + 1.5;
    if (x < view.gutter) {
      const asOf =
        this.#selectionInView()?.round ?? (this.#following ? model.last : view.middleRound);
      this.select(inRow ? { kind: 'validator', round: asOf, validator } : undefined);
    } else if (leader !== undefined && (onAnchor || y < HEADER_HEIGHT)) {
      this.select({ kind: 'place', round, validator: leader });
    } else if (y < HEADER_HEIGHT && round <= model.last) {
      this.select({ kind: 'place', round, validator: view.visible.top });
    } else {
      this.select(inRow && round <= model.last ? { kind: 'place', round, validator } : undefined);
    }
  }

  /**
   * @param {number} rounds
   * @param {number} validators
   */
  moveSelection(rounds, validators) {
    const { extent, middleRound, visible } = this.#view;
    const current = this.#selectionInView();
    if (!current) return this.select({ kind: 'place', round: middleRound, validator: visible.top });
    this.select({
      kind: current.kind,
      round: clamp(current.round + rounds, extent.first, extent.last),
      validator: clamp(current.validator + validators, 0, extent.count - 1),
    });
  }

  switchSelectionKind() {
    const current = this.#selection;
    if (current)
      this.select({ ...current, kind: current.kind === 'place' ? 'validator' : 'place' });
  }

  /**
   * Where a place is drawn, from the grid's top left corner.
   * @param {number} round
   * @param {number} validator
   */
  locate(round, validator) {
    return { x: this.#view.x(round), y: this.#view.y(validator) };
  }

  #selectionInView() {
    const [{ from, to }, selection] = [this.visible, this.#selection];
    return selection && selection.round >= from && selection.round <= to ? selection : undefined;
  }

  #explain() {
    if (!this.#model) return;
    const { details } = this.#layout;
    // Focus on a link that is about to go would take the keys with it.
    if (details.contains(document.activeElement)) this.focus();
    const subject = { model: this.#model, select: this.select.bind(this) };
    details.replaceChildren(...explain(subject, this.#selection));
  }

  #measure() {
    this.#view.width = this.#layout.grid.clientWidth;
    this.#view.height = this.#layout.grid.clientHeight;
  }

  #refit() {
    this.#measure();
    this.#view.moveTo(this.#following ? Infinity : this.#view.left);
    this.#layout.follow.setAttribute('aria-pressed', String(this.#following));
    this.#layout.paused.hidden = this.#following || !this.#live;
    this.#redraw();
  }

  #redraw() {
    if (this.#frameRequested) return;
    this.#frameRequested = true;
    requestAnimationFrame(() => {
      this.#frameRequested = false;
      if (!this.#model) return;
      const state = {
        model: this.#model,
        palette: this.#palette,
        view: this.#view,
        selection: this.#selection,
      };
      drawGrid({ ...state, context: freshContext(this.#layout.grid) });
      this.#timeline.draw(state);
    });
  }
}
