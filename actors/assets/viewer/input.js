// Turns the pointer, the wheel and the keys into the viewer's actions.

import { ZOOM_STEP } from './layout.js';

/** @import { Layout } from './layout.js' */
/** @import { DagViewer } from './viewer.js' */

/** A press that moves fewer pixels than this is a click. */
const DRAG_THRESHOLD = 4;
const PIXELS_PER_WHEEL_LINE = 16;
const WHEEL_PIXELS_PER_DOUBLING = 200;

/**
 * @param {HTMLCanvasElement} grid
 * @param {DagViewer} viewer
 */
function listenToPointer(grid, viewer) {
  /** @type {{ x: number, y: number, dragging: boolean } | undefined} */
  let press;
  grid.addEventListener('pointerdown', (event) => {
    if (event.button !== 0 || !event.isPrimary) return;
    grid.setPointerCapture(event.pointerId);
    press = { x: event.clientX, y: event.clientY, dragging: false };
  });
  grid.addEventListener('pointermove', (event) => {
    if (!press || !event.isPrimary) return;
    const [right, down] = [press.x - event.clientX, press.y - event.clientY];
    if (!press.dragging && Math.hypot(right, down) < DRAG_THRESHOLD) return;
    press = { x: event.clientX, y: event.clientY, dragging: true };
    viewer.scrollBy(right, down);
  });
  grid.addEventListener('pointerup', (event) => {
    if (press && !press.dragging) viewer.selectAt(event.offsetX, event.offsetY);
    press = undefined;
  });
  grid.addEventListener('pointercancel', () => (press = undefined));
}

/**
 * Whether plain scrolling belongs to the page around the viewer. On a live page it always does,
 * because scrolling the DAG by accident would pause it.
 * @param {DagViewer} viewer
 */
function pageScrolls(viewer) {
  const { scrollHeight, clientHeight } = document.documentElement;
  return viewer.live || scrollHeight > clientHeight;
}

/**
 * @param {HTMLCanvasElement} grid
 * @param {DagViewer} viewer
 */
function listenToWheel(grid, viewer) {
  const turn = (/** @type {WheelEvent} */ event) => {
    const plain = !event.ctrlKey && !event.metaKey && !event.shiftKey;
    if (plain && Math.abs(event.deltaY) > Math.abs(event.deltaX) && pageScrolls(viewer)) return;
    event.preventDefault();
    const unit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : PIXELS_PER_WHEEL_LINE;
    const [right, down] = [event.deltaX * unit, event.deltaY * unit];
    if (event.ctrlKey || event.metaKey) {
      viewer.zoom(2 ** (-down / WHEEL_PIXELS_PER_DOUBLING), event.offsetX, event.offsetY);
    } else if (event.shiftKey || viewer.showsEveryValidator) {
      viewer.scrollBy(right + down, 0);
    } else {
      viewer.scrollBy(right, down);
    }
  };
  grid.addEventListener('wheel', turn, { passive: false });
}

/**
 * @param {HTMLElement} root
 * @param {Layout} layout
 * @param {DagViewer} viewer
 */
function listenToKeys(root, { grid, jump }, viewer) {
  const page = () => grid.clientWidth * 0.8;
  /** @type {Record<string, (() => void) | undefined>} */
  const actions = {
    arrowleft: () => viewer.moveSelection(-1, 0),
    arrowright: () => viewer.moveSelection(1, 0),
    arrowup: () => viewer.moveSelection(0, -1),
    arrowdown: () => viewer.moveSelection(0, 1),
    pageup: () => viewer.scrollBy(-page(), 0),
    pagedown: () => viewer.scrollBy(page(), 0),
    home: () => viewer.scrollBy(-Infinity, 0),
    end: () => viewer.follow(true),
    escape: () => viewer.select(undefined),
    '+': () => viewer.zoom(ZOOM_STEP),
    '=': () => viewer.zoom(ZOOM_STEP),
    '-': () => viewer.zoom(1 / ZOOM_STEP),
    n: () => viewer.goToSkip(1),
    p: () => viewer.goToSkip(-1),
    v: () => viewer.switchSelectionKind(),
    g: () => jump.focus(),
  };
  /** @param {KeyboardEvent} event */
  const isForViewer = ({ target, key }) => {
    if (target instanceof Node && root.contains(target)) return target !== jump;
    // Nothing has the focus. Keys that type no character scroll the page, if it can scroll.
    return target === document.body && (key.length === 1 || !pageScrolls(viewer));
  };
  document.addEventListener('keydown', (event) => {
    const action = actions[event.key.toLowerCase()];
    if (!action || !isForViewer(event) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  });
  jump.addEventListener('keydown', ({ key }) => {
    if (key !== 'Enter' && key !== 'Escape') return;
    if (key === 'Enter' && Number.isFinite(jump.valueAsNumber))
      viewer.goToRound(jump.valueAsNumber);
    jump.value = '';
    viewer.focus();
  });
}

/**
 * @param {HTMLElement} root
 * @param {Layout} layout
 * @param {DagViewer} viewer
 */
export function listen(root, layout, viewer) {
  const { grid, timeline } = layout;
  listenToPointer(grid, viewer);
  listenToWheel(grid, viewer);
  listenToKeys(root, layout, viewer);
  timeline.addEventListener('pointerdown', (event) => {
    timeline.setPointerCapture(event.pointerId);
    viewer.scrubTo(event.offsetX);
  });
  timeline.addEventListener('pointermove', (event) => {
    if (timeline.hasPointerCapture(event.pointerId)) viewer.scrubTo(event.offsetX);
  });
  timeline.addEventListener('click', () => viewer.focus());
}
