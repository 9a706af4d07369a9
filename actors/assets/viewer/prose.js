// The pieces that the side panel's explanations are made of.

import { button, element, formatNumber } from './dom.js';

/** @import { Child } from './dom.js' */
/** @import { Selection } from './grid.js' */
/** @import { Model } from './model.js' */
/** @typedef {{ model: Model, select: (selection: Selection) => void }} Subject */

export const paragraph = (/** @type {Child[]} */ ...children) => element('p', {}, ...children);
export const stakeText = (/** @type {string} */ stake) => formatNumber(BigInt(stake));

/** @type {(text: string, tone: string) => Child} */
export const badge = (text, tone) => element('span', { class: `dag-badge dag-${tone}` }, text);

/** @type {(model: Model, validator: number) => Child} */
export const nameOf = (model, validator) => element('bdi', {}, model.data.names[validator]);

/** @param {[string, Child][]} rows */
export function facts(rows) {
  const pairs = rows.flatMap(([term, value]) => [
    element('dt', {}, term),
    element('dd', {}, value),
  ]);
  return element('dl', {}, ...pairs);
}

/** @type {(subject: Subject, label: Child, selection: Selection) => Child} */
export const linkTo = ({ model, select }, label, selection) =>
  selection.round < model.first || selection.round > model.last
    ? label
    : button(label, { class: 'dag-link' }, () => select(selection));

/** @type {(subject: Subject, label: string, id: [number, number]) => Child} */
export const linkToPlace = (subject, label, [round, validator]) =>
  linkTo(subject, label, { kind: 'place', round, validator });

/**
 * A link to the validator as it stood in `round`.
 * @type {(subject: Subject, round: number, validator: number) => Child}
 */
export const linkToStanding = (subject, round, validator) =>
  linkTo(subject, `round ${formatNumber(round)}`, { kind: 'validator', round, validator });
