// Replacing text clears a selection of it, so a part of the page is held while it has one.

/** @type {EventTarget | null} What the pointer is pressed on: a selection may be starting there. */
let pressedOn = null;

addEventListener('pointerdown', ({ target }) => (pressedOn = target));
for (const end of ['pointerup', 'pointercancel', 'blur']) {
  addEventListener(end, () => (pressedOn = null));
}

/** @param {Element} part */
export function hasSelectedText(part) {
  const selection = getSelection();
  return selection !== null && !selection.isCollapsed && selection.containsNode(part, true);
}

/** @param {Element} part */
export function isHeld(part) {
  return hasSelectedText(part) || (pressedOn instanceof Node && part.contains(pressedOn));
}
